{{/* Checks of the values that values.schema.json cannot express, or cannot explain with a clear message. */}}
{{- define "kreservoir.check" -}}
{{- $kafka := .Values.kafka -}}
{{- $settings := .Values.settings -}}
{{- if not (or .Values.bootstrapServer $kafka.propertiesFile.secretName) -}}
  {{- fail "bootstrapServer is required: --set bootstrapServer=kafka:9092" -}}
{{- end -}}
{{- if ne (empty $kafka.sasl.mechanism) (empty $kafka.sasl.secretName) -}}
  {{- fail "kafka.sasl needs both a mechanism and a secretName" -}}
{{- end -}}
{{- range $property, $_ := $kafka.properties -}}
  {{- if regexMatch "(password|secret|passphrase|key\\.pem|user\\.info|\\.token|\\.config)$" $property -}}
    {{- fail (printf "kafka.properties would put %s in a ConfigMap; move it to kafka.secretProperties" $property) -}}
  {{- end -}}
{{- end -}}
{{- if and $settings.config (include "kreservoir.samplersFile" .) -}}
  {{- fail "settings.config and samplers would each be the file for --config; use one" -}}
{{- end -}}
{{- include "kreservoir.checkRegistry" (list "settings" $settings) -}}
{{- $registry := "" -}}
{{- range $name, $inForce := include "kreservoir.inForce" . | fromJson -}}
  {{- include "kreservoir.checkSampler" (list $ $name $inForce) -}}
  {{- $registry = or $registry $inForce.schemaRegistry -}}
{{- end -}}
{{- if and .Values.schemaRegistryAuth.secretName (not (or $registry $settings.schemaRegistry)) -}}
  {{- fail "schemaRegistryAuth needs settings.schemaRegistry, or a sampler with a schemaRegistry" -}}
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

{{/* Checks one sampler. Takes a list of the root context, and a name and its settings from kreservoir.inForce. */}}
{{- define "kreservoir.checkSampler" -}}
{{- $values := (first .).Values -}}
{{- $name := index . 1 -}}
{{- $settings := last . -}}
{{- $at := empty $name | ternary "settings" (print "samplers." $name) -}}
{{- if not (or $settings.topics $settings.config) -}}
  {{- if $name }}{{ fail (printf "%s.topics is required, unless the top-level topics is set" $at) }}{{ end -}}
  {{- fail "topics is required, unless you set samplers: --set 'topics={orders}'" -}}
{{- end -}}
{{- include "kreservoir.checkRegistry" (list $at $settings) -}}
{{- range list "slide" "recordsTopic" "finalOnly" -}}
  {{- if and (get $settings .) (not $settings.window) -}}
    {{- fail (printf "%s.%s needs %s.window%s" $at . $at (include "kreservoir.undo" (list $values $name .))) -}}
  {{- end -}}
{{- end -}}
{{- if and $settings.expire $settings.window -}}
  {{- $undo := or (include "kreservoir.undo" (list $values $name "expire")) (include "kreservoir.undo" (list $values $name "window")) -}}
  {{- fail (printf "%s.expire is for samples without %s.window%s" $at $at $undo) -}}
{{- end -}}
{{- if and (or $settings.hash $values.settings.hash) (not (or $values.hashSecret.secretName $values.env $values.envFrom)) -}}
  {{- fail (printf "%s.hash needs hashSecret.secretName" (empty $values.settings.hash | ternary $at "settings")) -}}
{{- end -}}
{{- end }}

{{/* Advice for a sampler that inherits a setting. Takes a list of the values, the sampler's name and the setting. */}}
{{- define "kreservoir.undo" -}}
{{- $name := index . 1 -}}
{{- if and $name (not (get (get (first .).samplers $name) (last .))) -}}
; to undo the default in settings, set samplers.{{ $name }}.{{ last . }} to false
{{- end -}}
{{- end }}

{{/* Takes a list of the path of some settings in the values, and those settings. */}}
{{- define "kreservoir.checkRegistry" -}}
{{- if regexMatch "://[^/]*@" ((last .).schemaRegistry | default "") -}}
  {{- fail (printf "%s.schemaRegistry would put a login in a ConfigMap; move it to schemaRegistryAuth" (first .)) -}}
{{- end -}}
{{- end }}
