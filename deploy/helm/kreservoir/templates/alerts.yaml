{{- if .Values.alerts.enabled }}
{{- $alerts := .Values.alerts }}
{{- $rules := include "kreservoir.alerts" . | fromYaml }}
{{- range $alerts.disabled }}
  {{- if not (hasKey $rules .) }}
    {{- fail (printf "alerts.disabled: %s is not one of %s" . (keys $rules | sortAlpha | join ", ")) }}
  {{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "kreservoir.metadata" (list . $alerts.labels) | nindent 2 }}
spec:
  groups:
    - name: kreservoir
      rules:
        {{- range $name, $rule := $rules }}
        {{- if not (has $name $alerts.disabled) }}
        - alert: {{ $name }}
          expr: |
            {{- trim $rule.expr | nindent 12 }}
          for: {{ $rule.for }}
          labels:
            {{- merge dict ($alerts.ruleLabels | default dict) (dict "severity" $rule.severity) | toYaml | nindent 12 }}
          annotations:
            summary: {{ quote $rule.summary }}
            description: {{ $rule.description | replace "<<" "{{" | replace ">>" "}}" | quote }}
            runbook_url: {{ printf "%s#%s" $alerts.runbookUrl (lower $name) | quote }}
        {{- end }}
        {{- end }}
{{- end }}
