{{- if and .Values.disruptionBudget.enabled (not .Values.settings.exitAtEnd) }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
spec:
  maxUnavailable: {{ toJson .Values.disruptionBudget.maxUnavailable }}
  # A broker outage makes every pod unready, and must not block the draining of nodes.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "kreservoir.selector" (list .) | nindent 6 }}
{{- end }}
