{{- if not .Values.settings.exitAtEnd }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
spec:
  {{- if not .Values.keda.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  minReadySeconds: {{ int .Values.minReadySeconds }}
  progressDeadlineSeconds: {{ int .Values.progressDeadlineSeconds }}
  # If the sampler refuses a new pod's settings, that pod never becomes ready, so no old pod is stopped.
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "kreservoir.selector" (list .) | nindent 6 }}
  template:
    {{- include "kreservoir.replica" . | nindent 4 }}
{{- end }}
