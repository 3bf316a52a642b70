{{- /* Helm renders templates from the last name to the first, so this comes before any that would trip. */ -}}
{{- range list "hashSecret" "checkHook" "jobs" "serve" "scrapeAnnotations" }}
  {{- if not (hasKey $.Values .) }}
    {{- fail (printf "%s has no value, as when --reuse-values keeps an older chart's; use --reset-then-reuse-values" .) }}
  {{- end }}
{{- end }}
