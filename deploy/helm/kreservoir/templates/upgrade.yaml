{{- /*
Explains the failure when --reuse-values leaves out values that an older chart did not have. Helm renders
templates in reverse alphabetical order, so this check runs before any template fails on a missing value.
*/ -}}
{{- range list "hashSecret" "checkHook" "jobs" "serve" "scrapeAnnotations" }}
  {{- if not (hasKey $.Values .) }}
    {{- fail (printf "%s has no value, as when --reuse-values keeps an older chart's; use --reset-then-reuse-values" .) }}
  {{- end }}
{{- end }}
