{{- if .Values.settings.exitAtEnd }}
{{- $fullname := include "kreservoir.fullname" . }}
{{- $revised := printf "%s-%d" (trunc 56 $fullname | trimSuffix "-") .Release.Revision }}
{{- $pod := include "kreservoir.replica" . }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "kreservoir.jobName" (list . $revised $fullname $pod) | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "kreservoir.labels" (list .) | nindent 4 }}
spec:
  parallelism: {{ int .Values.replicas }}
  template:
    {{- nindent 4 $pod }}
{{- end }}
