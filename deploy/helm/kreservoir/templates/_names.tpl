{{- define "kreservoir.fullname" -}}
{{- $default := ternary .Release.Name (printf "%s-kreservoir" .Release.Name) (contains "kreservoir" .Release.Name) -}}
{{- .Values.fullnameOverride | default $default | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* A namespace holds no dot, so no two releases in a cluster share this. */}}
{{- define "kreservoir.sampler" -}}
{{- .Values.name | default (printf "%s.%s" .Release.Namespace .Release.Name) -}}
{{- end }}

{{- define "kreservoir.job" -}}
{{- .Values.alerts.job | default (printf "%s/%s" .Release.Namespace (include "kreservoir.fullname" .)) -}}
{{- end }}

{{- define "kreservoir.serviceAccount" -}}
{{- .Values.serviceAccount.name | default (ternary (include "kreservoir.fullname" .) "default" .Values.serviceAccount.create) -}}
{{- end }}

{{- define "kreservoir.image" -}}
{{- with .Values.image -}}
{{- .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end -}}
{{- end -}}
{{- end }}

{{- define "kreservoir.selector" -}}
app.kubernetes.io/name: kreservoir
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root, and then labels to add. */}}
{{- define "kreservoir.labels" -}}
{{- $ := first . -}}
{{- $ours := dict
      "app.kubernetes.io/version" $.Chart.AppVersion
      "app.kubernetes.io/managed-by" $.Release.Service
      "helm.sh/chart" (printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_") -}}
{{- $added := rest . | first | default dict -}}
{{- merge (include "kreservoir.selector" $ | fromYaml) $added ($.Values.labels | default dict) $ours | toYaml -}}
{{- end }}

{{/* Takes the same. */}}
{{- define "kreservoir.metadata" -}}
{{- $ := first . -}}
name: {{ include "kreservoir.fullname" $ | quote }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "kreservoir.labels" . | nindent 2 }}
{{- end }}
