{{- define "kreservoir.fullname" -}}
{{- $default := ternary .Release.Name (printf "%s-kreservoir" .Release.Name) (contains "kreservoir" .Release.Name) -}}
{{- .Values.fullnameOverride | default $default | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/*
The full name with a suffix. Takes a list of the root context and the suffix. A CronJob's name may have at most
52 characters, so a long full name is truncated, and a hash keeps it unique.
*/}}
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

{{/*
The name of a Job. Kubernetes refuses to change a Job's pod, so a changed Job needs a name of its own, unless the
old one is deleted first. Helm sees to that with its revisions and hooks. Argo CD and `helm template` render the chart
without a cluster, and always as revision 1, so there the name ends in a hash of what the Job runs.

Takes a list of the root context, the name under Helm, the start of the name otherwise, and the text to hash.
*/}}
{{- define "kreservoir.jobName" -}}
{{- if lookup "v1" "ConfigMap" (first .).Release.Namespace "" -}}
  {{- index . 1 -}}
{{- else -}}
  {{- printf "%s-%s" (index . 2 | trunc 52 | trimSuffix "-") (last . | sha256sum | trunc 10) -}}
{{- end -}}
{{- end }}

{{/* The value of --name. A namespace cannot contain a dot, so the default is unique within a Kubernetes cluster. */}}
{{- define "kreservoir.name" -}}
{{- .Values.name | default (printf "%s.%s" .Release.Namespace .Release.Name) -}}
{{- end }}

{{/* Whether Prometheus finds the pods by their annotations. */}}
{{- define "kreservoir.annotated" -}}
{{- $asked := or .Values.scrapeAnnotations.enabled (eq (get .Values.podAnnotations "prometheus.io/scrape") "true") -}}
{{- if and $asked (not (or .Values.podMonitor.enabled .Values.serviceMonitor.enabled)) }}true{{ end -}}
{{- end }}

{{/*
The `job` label of the Prometheus targets. A PodMonitor or ServiceMonitor sets the label directly. Discovery by
annotations uses one job for the whole cluster, but lets a pod's own `job` label override it. In that case the
name must be a valid label value: it has no slash, and at most 63 characters once "-serve" is added.
*/}}
{{- define "kreservoir.job" -}}
{{- $job := printf "%s/%s" .Release.Namespace (include "kreservoir.fullname" .) -}}
{{- if include "kreservoir.annotated" . -}}
  {{- $job = replace "/" "." $job -}}
  {{- if gt (len $job) 57 }}{{ $job = printf "%s-%s" (trunc 50 $job) (sha256sum $job | trunc 6) }}{{ end -}}
{{- end -}}
{{- .Values.alerts.job | default $job -}}
{{- end }}

{{/*
The `labels` and `annotations` by which Prometheus discovers a pod. Takes a list of the root context, the port,
and a suffix for the job.
*/}}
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

{{/*
The selector labels. Takes a list of the root context and an optional role, "serve" or "job". The role changes
the labels, so that a selector for replicas does not match those pods.
*/}}
{{- define "kreservoir.selector" -}}
app.kubernetes.io/name: {{ prepend (rest .) "kreservoir" | join "-" }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- end }}

{{/* All of an object's labels. Takes a list of the root context, optional extra labels, and an optional role. */}}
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

{{/* An object's name, namespace and labels. Takes the same list as kreservoir.labels. */}}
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
