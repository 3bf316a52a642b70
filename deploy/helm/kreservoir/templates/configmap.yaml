{{- /*
A pod reads its ConfigMap again at every restart. Each set of settings therefore gets its own immutable
ConfigMap, which must stay for as long as a failed rollout might leave old pods running. So does
each version of the file that holds `samplers`.

To keep the earlier ConfigMaps, an upgrade renders them again. That includes the ConfigMap without a hash in its
name, from the chart of stored format 1. A rollback renders nothing, so each ConfigMap also has an annotation
that tells Helm to keep it. The Deployment owns these ConfigMaps, so Kubernetes deletes them at uninstall.

The first ConfigMap is created before there is a Deployment to own it. It needs neither an owner nor the
annotation, because it is part of every revision.
*/ -}}
{{- $name := include "kreservoir.configMap" . }}
{{- $fullname := include "kreservoir.fullname" . }}
{{- $live := lookup "v1" "ConfigMap" .Release.Namespace "" }}
{{- $deployment := and (not .Values.settings.exitAtEnd) (lookup "apps/v1" "Deployment" .Release.Namespace $fullname) }}
{{- $all := dict $name (dict "metadata" dict "immutable" true "data" (include "kreservoir.variables" . | fromYaml)) }}
{{- with include "kreservoir.samplersFile" . }}
  {{- $_ := set $all (include "kreservoir.samplersConfigMap" $) (dict "metadata" dict "immutable" true "data" (dict "samplers.toml" .)) }}
{{- end }}
{{- if $deployment }}
  {{- $owner := dict "apiVersion" "apps/v1" "kind" "Deployment" "name" $fullname "uid" $deployment.metadata.uid }}
  {{- range $all }}{{ $_ := set .metadata "ownerReferences" (list $owner) }}{{ end }}
  {{- $ours := printf "^(%s|%s[0-9a-f]{10})$" (regexQuoteMeta $fullname) (include "kreservoir.nameOf" (list . "") | regexQuoteMeta) }}
  {{- range $live.items }}
    {{- $release := dig "annotations" "meta.helm.sh/release-name" "" .metadata }}
    {{- if and (eq $release $.Release.Name) (regexMatch $ours .metadata.name) }}{{ $_ := set $all .metadata.name . }}{{ end }}
  {{- end }}
{{- end }}
{{- range $name, $each := $all }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ quote $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "kreservoir.labels" (list $) | nindent 4 }}
  {{- if not $live }}
  # The chart was rendered without a cluster, so it cannot tell which ConfigMaps are in use. All are kept.
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false
    argocd.argoproj.io/compare-options: IgnoreExtraneous
  {{- else if $each.metadata.ownerReferences }}
  annotations:
    helm.sh/resource-policy: keep
  ownerReferences:
    {{- toYaml $each.metadata.ownerReferences | nindent 4 }}
  {{- end }}
{{ pick $each "immutable" "data" | toYaml }}
{{- end }}
