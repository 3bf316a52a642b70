{{/*
The value `samplers` without its nulls, as JSON. With --reuse-values, a null is the only way to remove
a sampler or a setting, and Helm may pass that null on to the chart.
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
The file for --config, which is empty without `samplers`. It has only the samplers' own settings, because the
defaults are environment variables. JSON's strings, integers, booleans and arrays are also TOML's, whereas
Helm's toToml would write the size 500 as 500.0.
*/}}
{{- define "kreservoir.samplersFile" -}}
{{- $tables := list -}}
{{- range $name, $own := include "kreservoir.samplers" . | fromJson -}}
  {{- $table := printf "[samplers.%q]" $name -}}
  {{- range $setting, $value := $own -}}
    {{- $key := eq $setting "topics" | ternary "topic" (snakecase $setting) -}}
    {{- $table = printf "%s\n%s = %s" $table $key (toRawJson $value) -}}
  {{- end -}}
  {{- $tables = append $tables $table -}}
{{- end -}}
{{- join "\n\n" $tables -}}
{{- end }}

{{/*
The name of the ConfigMap with that file, or nothing if there is no file. The ConfigMap of the variables cannot
hold it, because it would become a variable too, and Linux limits a variable to 128 KiB.
*/}}
{{- define "kreservoir.samplersConfigMap" -}}
{{- with include "kreservoir.samplersFile" . }}{{ include "kreservoir.nameOf" (list $ (sha256sum . | trunc 10)) }}{{ end -}}
{{- end }}
