{{- $pods := .Values.podMonitor.enabled }}
{{- $monitor := ternary .Values.podMonitor .Values.serviceMonitor $pods }}
{{- if $monitor.enabled }}
{{- range $role := ternary (list list (list "serve")) (list list) .Values.serve.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: {{ ternary "PodMonitor" "ServiceMonitor" $pods }}
metadata:
  {{- include "kreservoir.metadata" (concat (list $ $monitor.labels) $role) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "kreservoir.selector" (prepend $role $) | nindent 6 }}
  {{ ternary "podMetricsEndpoints" "endpoints" $pods }}:
    - port: {{ empty $role | ternary "metrics" "http" }}
      path: /metrics
      interval: {{ $monitor.interval }}
      {{- if and $role $.Values.serve.token.secretName }}
      authorization:
        credentials:
          name: {{ quote $.Values.serve.token.secretName }}
          key: {{ quote $.Values.serve.token.key }}
      {{- end }}
      relabelings:
        - action: replace
          targetLabel: job
          replacement: {{ include "kreservoir.job" $ | prepend $role | join "-" | quote }}
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
        # This label lets the alerts tell old pods from new pods during a rollout.
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_pod_template_hash]
          targetLabel: pod_template_hash
{{- end }}
{{- end }}
{{- if .Values.serviceMonitor.enabled }}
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
    {{- include "kreservoir.selector" (list .) | nindent 4 }}
  ports:
    - name: metrics
      port: {{ include "kreservoir.port" . }}
{{- end }}
