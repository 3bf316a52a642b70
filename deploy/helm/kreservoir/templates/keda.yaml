{{- if .Values.keda.enabled }}
{{- $keda := .Values.keda }}
{{- $name := include "kreservoir.fullname" . }}
{{- $sasl := .Values.kafka.sasl }}
{{- $files := include "kreservoir.files" . | fromYaml }}
{{- $parameters := dict
      "KRESERVOIR_KAFKA_SSL_CA_LOCATION" "ca"
      "KRESERVOIR_KAFKA_SSL_CERTIFICATE_LOCATION" "cert"
      "KRESERVOIR_KAFKA_SSL_KEY_LOCATION" "key"
      "KRESERVOIR_KAFKA_SSL_KEY_PASSWORD_FILE" "keyPassword"
      "KRESERVOIR_KAFKA_SASL_USERNAME_FILE" "username"
      "KRESERVOIR_KAFKA_SASL_PASSWORD_FILE" "password" }}
{{- $secrets := list }}
{{- /* KEDA runs in a namespace of its own, where the short name of a Service in this namespace does not resolve. */}}
{{- $brokers := list }}
{{- range splitList "," .Values.bootstrapServer }}
  {{- $broker := regexReplaceAll "^[A-Za-z_]+://" (trim .) "" }}
  {{- $brokers = regexReplaceAll "^([A-Za-z0-9-]+)(:[0-9]+)?$" $broker (printf "${1}.%s.svc${2}" $.Release.Namespace) | append $brokers }}
{{- end }}
{{- /*
The policy is not the sampler's --start. The sampler commits an offset within seconds, so a partition that has
none is one that it does not read. With "earliest", KEDA would count that whole partition as lag.
*/}}
{{- $trigger := dict
      "bootstrapServers" (join "," $brokers)
      "consumerGroup" (printf "%s.scan" (include "kreservoir.name" .))
      "lagThreshold" (include "kreservoir.text" $keda.lagThreshold)
      "offsetResetPolicy" "latest" }}
{{- /*
A trigger can name one topic, and no regular expression. If it names none, KEDA counts every topic that the group
has offsets for, and Kafka keeps those of a removed topic for a week. excludePersistentLag leaves out the
partitions whose offsets have not moved since KEDA last looked.
*/}}
{{- $topics := list }}
{{- range include "kreservoir.inForce" . | fromJson }}{{ $topics = concat $topics (.topics | default list) | uniq }}{{ end }}
{{- if and (eq (len $topics) 1) (regexMatch "^[A-Za-z0-9._-]+$" (first $topics)) }}
  {{- $_ := set $trigger "topic" (first $topics) }}
{{- else }}
  {{- $_ := set $trigger "excludePersistentLag" "true" }}
{{- end }}
{{- /* KEDA refuses `sasl` or `tls` if it is given twice, and the user's own TriggerAuthentication may set them. */}}
{{- if not $keda.authenticationName }}
  {{- range $variable, $parameter := $parameters }}
    {{- with get $files $variable }}
      {{- $secrets = append $secrets (dict "parameter" $parameter "name" .secretName "key" .key) }}
    {{- end }}
  {{- end }}
  {{- if include "kreservoir.tls" . }}{{ $_ := set $trigger "tls" "enable" }}{{ end }}
  {{- with $sasl.mechanism }}
    {{- $_ := set $trigger "sasl" (get (dict "PLAIN" "plaintext" "SCRAM-SHA-256" "scram_sha256" "SCRAM-SHA-512" "scram_sha512") .) }}
  {{- end }}
{{- end }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
spec:
  scaleTargetRef:
    name: {{ $name | quote }}
  minReplicaCount: {{ int $keda.minReplicas }}
  maxReplicaCount: {{ int $keda.maxReplicas }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleUp:
          stabilizationWindowSeconds: {{ int $keda.scaleUpAfterSeconds }}
        scaleDown:
          stabilizationWindowSeconds: {{ int $keda.scaleDownAfterSeconds }}
  triggers:
    - type: kafka
      # KEDA then looks only every 30 s. Otherwise it may look twice between two commits, and see no offset move.
      useCachedMetrics: true
      metadata:
        {{- mergeOverwrite $trigger ($keda.metadata | default dict) | toYaml | nindent 8 }}
      {{- if or $keda.authenticationName $secrets }}
      authenticationRef:
        name: {{ $keda.authenticationName | default $name | quote }}
      {{- end }}
{{- if $secrets }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "kreservoir.metadata" (list .) | nindent 2 }}
spec:
  secretTargetRef:
    {{- toYaml $secrets | nindent 4 }}
  {{- if and $sasl.mechanism $sasl.username }}
  configMapTargetRef:
    - parameter: username
      name: {{ include "kreservoir.configMap" . | quote }}
      key: KRESERVOIR_KAFKA_SASL_USERNAME
  {{- end }}
{{- end }}
{{- end }}
