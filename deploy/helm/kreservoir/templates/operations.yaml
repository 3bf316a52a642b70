{{- /* Patterns for Jobs: `kubectl create job --from` takes only a CronJob. None ever starts by itself. */ -}}
{{- if .Values.jobs.enabled }}
{{- $commands := dict
      "check" (list "--format" "table")
      "verify" (list "--format" "table")
      "forget" (list "--list")
      "reset" (list "--yes") }}
{{- range $command, $arguments := $commands }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "kreservoir.nameOf" (list $ $command) | quote }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "kreservoir.labels" (list $ (dict "app.kubernetes.io/component" $command) "job") | nindent 4 }}
spec:
  suspend: true
  # The 31st of February, in case someone resumes it.
  schedule: 0 0 31 2 *
  jobTemplate:
    metadata:
      labels:
        {{- include "kreservoir.labels" (list $ dict "job") | nindent 8 }}
    spec:
      ttlSecondsAfterFinished: 3600
      {{- include "kreservoir.once" (dict "root" $ "container" (dict "args" (prepend $arguments $command))) | nindent 6 }}
{{- end }}
{{- end }}
