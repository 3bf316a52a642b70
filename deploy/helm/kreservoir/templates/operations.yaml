{{- /* Templates for Jobs. They are suspended CronJobs because `kubectl create job --from` accepts only a CronJob. */ -}}
{{- if .Values.jobs.enabled }}
{{- $commands := dict
      "check" (list "--format" "table")
      "verify" (list "--format" "table")
      "forget" (list "--list")
      "reset" (list "--yes") }}
{{- if include "kreservoir.samplersFile" . }}
  {{- /* `forget` needs the name of one sampler, and `kubectl create job --from` cannot add an argument. */}}
  {{- $commands = set (omit $commands "forget") "list" (list "--format" "table") }}
{{- end }}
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
  # The 31st of February never comes, so the Job does not run even if someone resumes the CronJob.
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
