{{/* Checks of the values that values.schema.json cannot express, or cannot explain with a clear message. */}}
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
  {{- if regexMatch "(password|secret|passphrase|key\\.pem|user\\.info|\\.token|\\.config)$" $property -}}
    {{- fail (printf "kafka.properties would put %s in a ConfigMap; move it to kafka.secretProperties" $property) -}}
  {{- end -}}
{{- end -}}
{{- if regexMatch "://[^/]*@" ($settings.schemaRegistry | default "") -}}
  {{- fail "settings.schemaRegistry would put a login in a ConfigMap; move it to schemaRegistryAuth" -}}
{{- end -}}
{{- if and .Values.schemaRegistryAuth.secretName (not $settings.schemaRegistry) -}}
  {{- fail "schemaRegistryAuth needs settings.schemaRegistry" -}}
{{- end -}}
{{- range list "slide" "recordsTopic" "finalOnly" -}}
  {{- if and (get $settings .) (not $settings.window) }}{{ fail (printf "settings.%s needs settings.window" .) }}{{ end -}}
{{- end -}}
{{- if and $settings.expire $settings.window -}}
  {{- fail "settings.expire is for samples without settings.window" -}}
{{- end -}}
{{- if and $settings.hash (not (or .Values.hashSecret.secretName .Values.env .Values.envFrom)) -}}
  {{- fail "settings.hash needs hashSecret.secretName" -}}
{{- end -}}
{{- with .Values.serve -}}
  {{- if and .enabled (not (or .token.secretName .settings.proxyLogin)) -}}
    {{- fail "serve shows payloads, so it needs serve.token.secretName, or serve.settings.proxyLogin if a proxy does the login" -}}
  {{- end -}}
  {{- if and .ingress.enabled (not (and .enabled .ingress.host)) -}}
    {{- fail "serve.ingress needs serve.enabled and serve.ingress.host" -}}
  {{- end -}}
{{- end -}}
{{- if and $settings.exitAtEnd (or .Values.keda.enabled .Values.alerts.enabled) -}}
  {{- fail "settings.exitAtEnd makes a Job, which suits neither keda nor alerts" -}}
{{- end -}}
{{- if gt (list .Values.podMonitor.enabled .Values.serviceMonitor.enabled .Values.scrapeAnnotations.enabled | compact | len) 1 -}}
  {{- fail "podMonitor, serviceMonitor and scrapeAnnotations would each scrape every pod; enable one" -}}
{{- end -}}
{{- with .Values.keda -}}
  {{- if .enabled -}}
    {{- if gt (int .minReplicas) (int .maxReplicas) }}{{ fail "keda.minReplicas is above keda.maxReplicas" }}{{ end -}}
    {{- if not $.Values.bootstrapServer }}{{ fail "keda needs bootstrapServer" }}{{ end -}}
    {{- $ownLogin := or $kafka.propertiesFile.secretName $kafka.secretProperties (get ($kafka.properties | default dict) "sasl.mechanism") -}}
    {{- if and $ownLogin (not (or .authenticationName $kafka.sasl.mechanism $kafka.tls.client.secretName)) -}}
      {{- fail "KEDA can share only a login from kafka.sasl or kafka.tls; set keda.authenticationName" -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
