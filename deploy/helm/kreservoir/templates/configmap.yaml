{{- /*
A pod reads its ConfigMap again at every restart. So each set of settings has its own, which never changes,
and which must stay while a failed rollout leaves its pods running.

An upgrade therefore carries the earlier ones along, release 1's too. A rollback cannot, so Helm is also told
to keep each one, and the Deployment owns it, so that it goes at uninstall. The first has no Deployment to own
it yet, and needs none: every revision has it.
*/ -}}
{{- $name := include "kreservoir.configMap" . }}
{{- $fullname := include "kreservoir.fullname" . }}
{{- $live := lookup "v1" "ConfigMap" .Release.Namespace "" }}
{{- $deployment := and (not .Values.settings.exitAtEnd) (lookup "apps/v1" "Deployment" .Release.Namespace $fullname) }}
{{- $current := dict "metadata" dict "immutable" true "data" (include "kreservoir.variables" . | fromYaml) }}
{{- $all := dict $name $current }}
{{- if $deployment }}
  {{- $owner := dict "apiVersion" "apps/v1" "kind" "Deployment" "name" $fullname "uid" $deployment.metadata.uid }}
  {{- $_ := set $current.metadata "ownerReferences" (list $owner) }}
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
  # Rendered without a cluster, so there is no telling which are still in use.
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
