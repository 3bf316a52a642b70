{{/* A value as text. Helm reads 1048576 as a float, which only toJson prints without an exponent. */}}
{{- define "kreservoir.text" -}}
{{- if kindIs "string" . }}{{ . }}{{ else }}{{ toRawJson . }}{{ end -}}
{{- end }}

{{/* The bytes in a Kubernetes quantity or a kreservoir size. Takes a list of the size and its name, for errors. */}}
{{- define "kreservoir.bytes" -}}
{{- $text := include "kreservoir.text" (first .) -}}
{{- $number := regexFind "^[0-9.]+(e[0-9]+)?" $text -}}
{{- $units := dict "" 1 "k" 1e3 "K" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := trimPrefix $number $text | trim | trimSuffix "B" | get $units -}}
{{- if not (and $number $unit) }}{{ fail (printf "%s: %s is not a size; write it like 640Mi or 2Gi" (last .) $text) }}{{ end -}}
{{- mulf $number $unit | int64 -}}
{{- end }}

{{/*
The value of --memory: settings.memory if that is set, or else 80% of the memory limit. The other 20% is for
the kernel and the store's page cache. Takes a list of the values (.Values or .Values.serve) and the prefix of
their path in error messages ("" or "serve.").
*/}}
{{- define "kreservoir.memory" -}}
{{- $at := last . -}}
{{- $limit := dig "limits" "memory" "" ((first .).resources | default dict) -}}
{{- $given := (first .).settings.memory -}}
{{- if $limit }}{{ $limit = include "kreservoir.bytes" (list $limit (print $at "resources.limits.memory")) | int64 }}{{ end -}}
{{- if and $limit $given -}}
  {{- if ge (include "kreservoir.bytes" (list $given (print $at "settings.memory")) | int64) $limit -}}
    {{- fail (printf "%ssettings.memory must be below %sresources.limits.memory; leave it out, and it is derived from the limit" $at $at) -}}
  {{- end -}}
{{- else if $limit -}}
  {{- $mebibytes := div (mul $limit 4) (mul 5 1048576) -}}
  {{- if lt $mebibytes 192 }}{{ fail (printf "%sresources.limits.memory must be at least 240Mi" $at) }}{{ end -}}
  {{- $given = printf "%dMiB" $mebibytes -}}
{{- end -}}
{{- with $given }}{{ include "kreservoir.text" . }}{{ end -}}
{{- end }}

{{- define "kreservoir.port" -}}
{{- .Values.settings.listen | default "0.0.0.0:9464" | splitList ":" | last -}}
{{- end }}

{{- define "kreservoir.tls" -}}
{{- with .Values.kafka.tls }}{{ if or .enabled .ca.secretName .client.secretName }}true{{ end }}{{ end -}}
{{- end }}

{{- define "kreservoir.propertyVariable" -}}
KRESERVOIR_KAFKA_{{ . | replace "." "_" | upper }}
{{- end }}

{{/* The environment variables that name a file, each with the Secret and key to mount as that file. */}}
{{- define "kreservoir.files" -}}
{{- $kafka := .Values.kafka -}}
{{- $files := dict
      "KRESERVOIR_COMMAND_CONFIG" $kafka.propertiesFile
      "KRESERVOIR_SCHEMA_REGISTRY_AUTH_FILE" .Values.schemaRegistryAuth
      "KRESERVOIR_HASH_SECRET_FILE" .Values.hashSecret
      "KRESERVOIR_KAFKA_SSL_CA_LOCATION" $kafka.tls.ca -}}
{{- with $kafka.tls.client -}}
  {{- $_ := set $files "KRESERVOIR_KAFKA_SSL_CERTIFICATE_LOCATION" (dict "secretName" .secretName "key" .certificateKey) -}}
  {{- $_ := set $files "KRESERVOIR_KAFKA_SSL_KEY_LOCATION" (dict "secretName" .secretName "key" .privateKeyKey) -}}
{{- end -}}
{{- with $kafka.sasl -}}
  {{- $_ := set $files "KRESERVOIR_KAFKA_SASL_PASSWORD_FILE" (dict "secretName" .secretName "key" .passwordKey) -}}
  {{- if not .username -}}
    {{- $_ := set $files "KRESERVOIR_KAFKA_SASL_USERNAME_FILE" (dict "secretName" .secretName "key" .usernameKey) -}}
  {{- end -}}
{{- end -}}
{{- range $property, $secret := $kafka.secretProperties -}}
  {{- $_ := set $files (printf "%s_FILE" (include "kreservoir.propertyVariable" $property)) $secret -}}
{{- end -}}
{{- range $variable, $secret := $files -}}
{{- if $secret.secretName }}
{{ $variable }}:
  volume: {{ $variable | trimPrefix "KRESERVOIR_" | trimSuffix "_FILE" | replace "_" "-" | lower }}
  secretName: {{ $secret.secretName | quote }}
  key: {{ $secret.key | quote }}
{{- end -}}
{{- end -}}
{{- end }}

{{/* Like kreservoir.files, for the access token, which only `serve` needs. */}}
{{- define "kreservoir.tokenFile" -}}
{{- if and .Values.serve.enabled .Values.serve.token.secretName -}}
KRESERVOIR_WEB_TOKEN_FILE:
  {{- merge (dict "volume" "web-token") .Values.serve.token | toYaml | nindent 2 }}
{{- end -}}
{{- end }}

{{- define "kreservoir.path" -}}
/etc/kreservoir/{{ .volume }}/{{ .key }}
{{- end }}

{{/* Turns settings in camel case into environment variables: keyBy becomes KRESERVOIR_KEY_BY. */}}
{{- define "kreservoir.spelled" -}}
{{- $variables := dict -}}
{{- range $name, $value := . -}}
  {{- if not (has (toJson $value) (list "\"\"" "[]" "null")) -}}
    {{- $_ := set $variables (printf "KRESERVOIR_%s" (snakecase $name | upper)) (include "kreservoir.text" $value) -}}
  {{- end -}}
{{- end -}}
{{- toYaml $variables -}}
{{- end }}

{{/* Every setting that is not in the file of `samplers`, as environment variables. Each command reads its own. */}}
{{- define "kreservoir.variables" -}}
{{- include "kreservoir.check" . -}}
{{- $settings := merge
      (dict "name" (include "kreservoir.name" .) "bootstrapServer" .Values.bootstrapServer "topic" .Values.topics)
      (dict "memory" (include "kreservoir.memory" (list .Values "")))
      (omit .Values.settings "memory") -}}
{{- if include "kreservoir.samplersFile" . -}}
  {{- $settings = pick $settings "name" "bootstrapServer" "listen" "memory" -}}
  {{- $_ := set $settings "config" "/etc/kreservoir/samplers/samplers.toml" -}}
{{- end -}}
{{- $variables := include "kreservoir.spelled" $settings | fromYaml -}}

{{- $properties := deepCopy (.Values.kafka.properties | default dict) -}}
{{- with .Values.kafka.sasl -}}
  {{- if .mechanism }}{{ $properties = merge $properties (dict "sasl.mechanism" .mechanism) }}{{ end -}}
  {{- if .username }}{{ $properties = merge $properties (dict "sasl.username" .username) }}{{ end -}}
{{- end -}}
{{- $tls := include "kreservoir.tls" . -}}
{{- if hasKey $properties "sasl.mechanism" -}}
  {{- $properties = merge $properties (dict "security.protocol" (empty $tls | ternary "SASL_PLAINTEXT" "SASL_SSL")) -}}
{{- else if and $tls (not .Values.kafka.propertiesFile.secretName) -}}
  {{- /* This is skipped with a properties file, because it would override the file's protocol, such as SASL_SSL. */ -}}
  {{- $properties = merge $properties (dict "security.protocol" "SSL") -}}
{{- end -}}
{{- range $property, $value := $properties -}}
  {{- $_ := set $variables (include "kreservoir.propertyVariable" $property) (include "kreservoir.text" $value) -}}
{{- end -}}

{{- range $variable, $file := include "kreservoir.files" . | fromYaml -}}
  {{- $_ := set $variables $variable (include "kreservoir.path" $file) -}}
{{- end -}}
{{- toYaml $variables -}}
{{- end }}
