{{/* What the schema cannot say, or cannot say clearly. */}}
{{- define "kreservoir.check" -}}
{{- $kafka := .Values.kafka -}}
{{- $settings := .Values.settings -}}
{{- if not (or .Values.bootstrapServer $kafka.propertiesFile.secretName) -}}
  {{- fail "bootstrapServer is required: --set bootstrapServer=kafka:9092" -}}
{{- end -}}
{{- if not .Values.topics -}}
  {{- fail "topics is required: --set 'topics={orders}'" -}}
{{- end -}}
{{- if ne (empty $kafka.sasl.mechanism) (empty $kafka.sasl.secretName) -}}
  {{- fail "kafka.sasl needs both a mechanism and a secretName" -}}
{{- end -}}
{{- range $property, $_ := $kafka.properties -}}
  {{- if regexMatch "(password|secret|passphrase|key\\.pem|jaas\\.config)$" $property -}}
    {{- fail (printf "kafka.properties would put %s in a ConfigMap; move it to kafka.secretProperties" $property) -}}
  {{- end -}}
{{- end -}}
{{- if regexMatch "://[^/]*@" ($settings.schemaRegistry | default "") -}}
  {{- fail "settings.schemaRegistry would put a login in a ConfigMap; move it to schemaRegistryAuth" -}}
{{- end -}}
{{- if and .Values.schemaRegistryAuth.secretName (not $settings.schemaRegistry) -}}
  {{- fail "schemaRegistryAuth needs settings.schemaRegistry" -}}
{{- end -}}
{{- range list "slide" "recordsTopic" -}}
  {{- if and (get $settings .) (not $settings.window) }}{{ fail (printf "settings.%s needs settings.window" .) }}{{ end -}}
{{- end -}}
{{- if and $settings.exitAtEnd (or .Values.keda.enabled .Values.alerts.enabled) -}}
  {{- fail "settings.exitAtEnd makes a Job, which suits neither keda nor alerts" -}}
{{- end -}}
{{- with .Values.keda -}}
  {{- if .enabled -}}
    {{- if gt (int .minReplicas) (int .maxReplicas) }}{{ fail "keda.minReplicas is above keda.maxReplicas" }}{{ end -}}
    {{- if not $.Values.bootstrapServer }}{{ fail "keda needs bootstrapServer" }}{{ end -}}
    {{- if and (or $kafka.propertiesFile.secretName $kafka.secretProperties) (not (or .authenticationName $kafka.sasl.mechanism $kafka.tls.client.secretName)) -}}
      {{- fail "KEDA cannot log in with kafka.propertiesFile or kafka.secretProperties; set keda.authenticationName" -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
