{{- /*
A Helm hook that runs `kreservoir check` with the new settings. The hook runs before the release's objects
exist, so it has its own ConfigMaps and, if necessary, its own ServiceAccount.
*/ -}}
{{- define "kreservoir.hook" -}}
{{- $ := first . -}}
name: {{ index . 1 | quote }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "kreservoir.labels" (list $ dict "job") | nindent 2 }}
annotations:
  {{- $usual := dict
        "helm.sh/hook" "pre-install,pre-upgrade,pre-rollback"
        "helm.sh/hook-weight" "-1"
        "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
  {{- merge dict (last .) $usual | toYaml | nindent 2 }}
{{- end }}

{{- /* The script's arguments come in pairs: the path of a file, and the Secret that should provide the file. */ -}}
{{- define "kreservoir.hookScript" -}}
missing=
while [ $# -gt 0 ]; do
  if [ ! -e "$1" ]; then
    echo "The Secret $2 is missing from the namespace {{ .Release.Namespace }}, or has no key ${1##*/}. Create it first."
    missing=yes
  fi
  shift 2
done
[ -z "$missing" ] && kreservoir check --format table && exit
echo "Nothing was changed. If this was a rollback, Helm now has it as pending: 'helm rollback {{ .Release.Name }}' clears that."
exit 1
{{- end }}

{{- if .Values.checkHook.enabled }}
{{- $name := include "kreservoir.nameOf" (list . "hook") }}
{{- $account := include "kreservoir.serviceAccount" . }}
{{- if and .Values.serviceAccount.create (not (lookup "v1" "ServiceAccount" .Release.Namespace $account)) }}
{{- /*
A cloud identity is bound to a ServiceAccount's name. The hook's account therefore takes the name of the real
account, and is deleted before the real account is created. When the chart is rendered without a cluster, the
real account may already exist and must not be replaced, so the hook's account gets a different name.
*/}}
{{- $annotations := merge dict .Values.serviceAccount.annotations }}
{{- if lookup "v1" "ConfigMap" .Release.Namespace "" }}
  {{- $_ := set $annotations "helm.sh/hook" "pre-install,pre-upgrade" }}
{{- else }}
  {{- $account = $name }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "kreservoir.hook" (list . $account $annotations) | nindent 2 }}
automountServiceAccountToken: false
---
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "kreservoir.hook" (list . $name dict) | nindent 2 }}
data:
  {{- include "kreservoir.variables" . | nindent 2 }}
---
{{- $file := include "kreservoir.samplersFile" . }}
{{- $samplers := and $file (print $name "-samplers") }}
{{- if $file }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "kreservoir.hook" (list . $samplers dict) | nindent 2 }}
data:
  {{- dict "samplers.toml" $file | toYaml | nindent 2 }}
---
{{- end }}
{{- $token := include "kreservoir.tokenFile" . | fromYaml }}
{{- $command := list "sh" "-c" (include "kreservoir.hookScript" .) "sh" }}
{{- range merge (include "kreservoir.files" . | fromYaml) $token }}
  {{- $command = concat $command (list (include "kreservoir.path" .) .secretName) }}
{{- end }}
{{- $pod := dict "root" . "container" (dict "command" $command) "spec" (dict "serviceAccountName" $account) }}
{{- $spec := include "kreservoir.once" (merge $pod (dict "configMap" $name "samplersConfigMap" $samplers "files" $token "optional" true)) }}
{{- $job := include "kreservoir.jobName" (list . $name $name (print $spec (include "kreservoir.variables" .) $file)) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "kreservoir.hook" (list . $job (dict "helm.sh/hook-weight" "0" "helm.sh/hook-output-log-policy" "hook-failed")) | nindent 2 }}
spec:
  activeDeadlineSeconds: {{ int .Values.checkHook.timeoutSeconds }}
  # Helm before 3.18 does not print a failed hook's log, so the Job stays for an hour, for `kubectl logs`.
  ttlSecondsAfterFinished: 3600
  {{- nindent 2 $spec }}
{{- end }}
