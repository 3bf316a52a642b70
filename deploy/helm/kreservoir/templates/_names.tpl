{{- define "kreservoir.fullname" -}}
{{- $default := ternary .Release.Name (printf "%s-kreservoir" .Release.Name) (contains "kreservoir" .Release.Name) -}}
{{- .Values.fullnameOverride | default $default | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the root and a suffix. A CronJob's name has at most 52 characters, so a long one is cut to a hash. */}}
{{- define "kreservoir.nameOf" -}}
{{- $name := include "kreservoir.fullname" (first .) -}}
{{- if gt (len $name) 41 -}}
  {{- $name = printf "%s-%s" (trunc 34 $name | trimSuffix "-") (sha256sum $name | trunc 6) -}}
{{- end -}}
{{- printf "%s-%s" $name (last .) -}}
{{- end }}

{{- define "kreservoir.configMap" -}}
{{- include "kreservoir.nameOf" (list . (include "kreservoir.variables" . | sha256sum | trunc 10)) -}}
{{- end }}

{{/* A namespace holds no dot, so no two releases in a cluster share this. */}}
{{- define "kreservoir.sampler" -}}
{{- .Values.name | default (printf "%s.%s" .Release.Namespace .Release.Name) -}}
{{- end }}

{{/* Whether Prometheus finds the pods by their annotations. */}}
{{- define "kreservoir.annotated" -}}
{{- $asked := or .Values.scrapeAnnotations.enabled (eq (get .Values.podAnnotations "prometheus.io/scrape") "true") -}}
{{- if and $asked (not (or .Values.podMonitor.enabled .Values.serviceMonitor.enabled)) }}true{{ end -}}
{{- end }}

{{/*
The targets' `job`. A monitor sets it. Discovery by annotations has one job for the whole cluster, but copies
each pod's labels over it, so there it is a pod label: no slash, and with "-serve" at most 63 characters.
*/}}
{{- define "kreservoir.job" -}}
{{- $job := printf "%s/%s" .Release.Namespace (include "kreservoir.fullname" .) -}}
{{- if include "kreservoir.annotated" . -}}
  {{- $job = replace "/" "." $job -}}
  {{- if gt (len $job) 57 }}{{ $job = printf "%s-%s" (trunc 50 $job) (sha256sum $job | trunc 6) }}{{ end -}}
{{- end -}}
{{- .Values.alerts.job | default $job -}}
{{- end }}

{{/* Takes the root, a port, and a suffix for the job. Gives a pod's `labels` and `annotations`. */}}
{{- define "kreservoir.discovery" -}}
{{- $ := first . -}}
{{- $job := print (include "kreservoir.job" $) (last .) -}}
{{- if include "kreservoir.annotated" $ -}}
annotations:
  prometheus.io/scrape: "true"
  prometheus.io/port: {{ index . 1 | quote }}
{{- if regexMatch "^[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?$" $job }}
labels:
  job: {{ quote $job }}
{{- else if $.Values.scrapeAnnotations.enabled }}
  {{- fail (printf "alerts.job: with scrapeAnnotations, %q must be fit for a pod's label" $job) }}
{{- end }}
{{- end -}}
{{- end }}

{{- define "kreservoir.serviceAccount" -}}
{{- .Values.serviceAccount.name | default (ternary (include "kreservoir.fullname" .) "default" .Values.serviceAccount.create) -}}
{{- end }}

{{- define "kreservoir.image" -}}
{{- with .Values.image -}}
{{- .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end -}}
{{- end -}}
{{- end }}

{{/* Takes the root, and perhaps "serve" or "job": those pods must not pass for replicas. */}}
{{- define "kreservoir.selector" -}}
app.kubernetes.io/name: {{ prepend (rest .) "kreservoir" | join "-" }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- end }}

{{/* Takes the root, and then perhaps labels to add and what the selector takes. */}}
{{- define "kreservoir.labels" -}}
{{- $ := first . -}}
{{- $ours := dict
      "app.kubernetes.io/version" $.Chart.AppVersion
      "app.kubernetes.io/managed-by" $.Release.Service
      "helm.sh/chart" (printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_") -}}
{{- $added := rest . | first | default dict -}}
{{- $selector := include "kreservoir.selector" (ternary (list $ (last .)) (list $) (eq (len .) 3)) | fromYaml -}}
{{- merge $selector $added ($.Values.labels | default dict) $ours | toYaml -}}
{{- end }}

{{/* Takes the same. */}}
{{- define "kreservoir.metadata" -}}
{{- $ := first . -}}
{{- if eq (len .) 3 -}}
name: {{ include "kreservoir.nameOf" (list $ (last .)) | quote }}
{{- else -}}
name: {{ include "kreservoir.fullname" $ | quote }}
{{- end }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "kreservoir.labels" . | nindent 2 }}
{{- end }}
