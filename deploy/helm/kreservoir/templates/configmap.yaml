apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
data:
  {{- include "kreservoir.variables" . | nindent 2 }}
