{{- /*
A pod reads its ConfigMap again at every restart. So each set of settings has its own, which never changes,
and which must stay while a failed rollout leaves its pods running.

Helm is told to keep each one, and the Deployment owns it, so that it goes at uninstall. One that was made
before there was a Deployment to own it stays in the release instead, as does release 1's.
*/ -}}
{{- $name := include "kreservoir.configMap" . }}
{{- $fullname := include "kreservoir.fullname" . }}
{{- $owner := lookup "apps/v1" "Deployment" .Release.Namespace $fullname }}
{{- $live := lookup "v1" "ConfigMap" .Release.Namespace "" }}
{{- $labels := include "kreservoir.labels" (list .) }}
{{- $ours := printf "^(%s|%s[0-9a-f]{10})$" (regexQuoteMeta $fullname) (include "kreservoir.nameOf" (list . "") | regexQuoteMeta) }}
{{- $unowned := dict }}
{{- range $live.items }}
  {{- $release := dig "annotations" "meta.helm.sh/release-name" "" .metadata }}
  {{- if and $owner (eq $release $.Release.Name) (regexMatch $ours .metadata.name) (not .metadata.ownerReferences) }}
    {{- $_ := set $unowned .metadata.name . }}
  {{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ quote $name }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- nindent 4 $labels }}
  {{- if not $live }}
  # Rendered without a cluster, so there is no telling which are still in use.
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false
    argocd.argoproj.io/compare-options: IgnoreExtraneous
  {{- else if and $owner (not (hasKey $unowned $name)) (not .Values.settings.exitAtEnd) }}
  annotations:
    helm.sh/resource-policy: keep
  ownerReferences:
    - apiVersion: apps/v1
      kind: Deployment
      name: {{ quote $fullname }}
      uid: {{ quote $owner.metadata.uid }}
  {{- end }}
immutable: true
data:
  {{- include "kreservoir.variables" . | nindent 2 }}
{{- range omit $unowned $name }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ quote .metadata.name }}
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- nindent 4 $labels }}
{{ pick . "immutable" "data" | toYaml }}
{{- end }}
