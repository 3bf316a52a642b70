{{/*
The value `samplers` without its nulls, as JSON. A null removes a sampler or a setting that earlier values
have given, and Helm may pass that null on to the chart.
*/}}
{{- define "kreservoir.samplers" -}}
{{- $samplers := dict -}}
{{- range $name, $given := .Values.samplers -}}
  {{- if kindIs "map" $given -}}
    {{- $own := dict -}}
    {{- range $setting, $value := $given -}}
      {{- if not (kindIs "invalid" $value) }}{{ $_ := set $own $setting $value }}{{ end -}}
    {{- end -}}
    {{- $_ := set $samplers $name $own -}}
  {{- end -}}
{{- end -}}
{{- toJson $samplers -}}
{{- end }}

{{/*
The topics and settings in force for each sampler, as JSON, by the sampler's name in `samplers`. A release
without `samplers` has one sampler, which is listed under the empty name.
*/}}
{{- define "kreservoir.inForce" -}}
{{- $all := dict -}}
{{- range $name, $own := include "kreservoir.samplers" . | fromJson | default (dict "" dict) -}}
  {{- $settings := set (deepCopy $.Values.settings) "topics" $.Values.topics -}}
  {{- range $setting, $value := $own }}{{ $_ := set $settings $setting $value }}{{ end -}}
  {{- $_ := set $all $name $settings -}}
{{- end -}}
{{- toJson $all -}}
{{- end }}

{{/*
Settings in camel case as the lines of a TOML table. JSON's strings, integers, booleans and arrays are also TOML's,
whereas Helm's toToml would write the size 500 as 500.0.
*/}}
{{- define "kreservoir.toml" -}}
{{- range $setting, $value := . }}
{{ eq $setting "topics" | ternary "topic" (snakecase $setting) }} = {{ toRawJson $value }}
{{- end -}}
{{- end }}

{{/*
The file for --config, which is empty without `samplers`. The defaults are at its top rather than in variables,
because a command applies variables even to a sampler that has left the file, and that sampler may have had other
settings. `listen` stays a variable, or the image's own would override it, and so does `memory`, which is derived.
*/}}
{{- define "kreservoir.samplersFile" -}}
{{- with include "kreservoir.samplers" . | fromJson -}}
  {{- $defaults := dict -}}
  {{- range $setting, $value := set (omit $.Values.settings "listen" "memory") "topics" $.Values.topics -}}
    {{- if not (has (toJson $value) (list "\"\"" "[]" "null")) }}{{ $_ := set $defaults $setting $value }}{{ end -}}
  {{- end -}}
  {{- $text := include "kreservoir.toml" $defaults -}}
  {{- range $name, $own := . -}}
    {{- $text = printf "%s\n\n[samplers.%q]%s" $text $name (include "kreservoir.toml" $own) -}}
  {{- end -}}
  {{- trim $text -}}
{{- end -}}
{{- end }}

{{/*
The name of the ConfigMap with that file, or nothing if there is no file. The ConfigMap of the variables cannot
hold it, because it would become a variable too, and Linux limits a variable to 128 KiB.
*/}}
{{- define "kreservoir.samplersConfigMap" -}}
{{- with include "kreservoir.samplersFile" . }}{{ include "kreservoir.nameOf" (list $ (sha256sum . | trunc 10)) }}{{ end -}}
{{- end }}
