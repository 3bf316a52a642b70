{{- define "kreservoir.endpoint" -}}
{{- $ := first . -}}
- port: metrics
  path: /metrics
  interval: {{ last . }}
  relabelings:
    - action: replace
      targetLabel: job
      replacement: {{ include "kreservoir.job" $ | quote }}
    - action: replace
      sourceLabels: [__meta_kubernetes_pod_name]
      targetLabel: instance
{{- end }}

{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "kreservoir.metadata" (list . .Values.podMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "kreservoir.selector" . | nindent 6 }}
  podMetricsEndpoints:
    {{- include "kreservoir.endpoint" (list . .Values.podMonitor.interval) | nindent 4 }}
{{- else if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "kreservoir.metadata" (list . .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "kreservoir.selector" . | nindent 6 }}
  endpoints:
    {{- include "kreservoir.endpoint" (list . .Values.serviceMonitor.interval) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
spec:
  clusterIP: None
  # A replica that is restoring, or cut off from Kafka, is the one whose metrics matter most.
  publishNotReadyAddresses: true
  selector:
    {{- include "kreservoir.selector" . | nindent 4 }}
  ports:
    - name: metrics
      port: {{ include "kreservoir.port" . }}
{{- end }}
