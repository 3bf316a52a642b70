{{- if .Values.settings.exitAtEnd }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each upgrade runs a new one.
  name: {{ printf "%s-%d" (include "kreservoir.fullname" . | trunc 56 | trimSuffix "-") .Release.Revision | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "kreservoir.labels" (list .) | nindent 4 }}
spec:
  parallelism: {{ int .Values.replicas }}
  template:
    {{- include "kreservoir.replica" . | nindent 4 }}
{{- end }}
