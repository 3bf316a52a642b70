{{/*
The template of every pod in the release. It takes a dict with these keys:

  root                  the root context
  role                  "serve" or "job"; a replica has no role
  labels, annotations   added to the pod labels and annotations in the values
  container             extra fields of the container
  spec                  extra fields of the pod's spec
  variables             environment variables that override those in the ConfigMap
  files                 files to mount from Secrets, in addition to the sampler's own
  configMap             the name of a ConfigMap of variables to use instead of this revision's
  samplersConfigMap     the same, for the ConfigMap with the file of `samplers`
  optional              true if the pod should start even when a Secret is missing
*/}}
{{- define "kreservoir.pod" -}}
{{- $ := .root -}}
{{- $values := $.Values -}}
{{- $files := merge (include "kreservoir.files" $ | fromYaml) (.files | default dict) -}}
{{- $labels := merge dict (.labels | default dict) $values.podLabels -}}
{{- $annotations := merge dict $values.podAnnotations (.annotations | default dict) -}}
{{- if .role -}}
  {{- $annotations = merge dict (.annotations | default dict) (omit $values.podAnnotations "prometheus.io/scrape" "prometheus.io/port") -}}
{{- end -}}
{{- $env := list -}}
{{- range $name, $value := .variables -}}
  {{- /* Kubernetes expands $(NAME) here, and reads $$ as $. */ -}}
  {{- $env = append $env (dict "name" $name "value" (replace "$" "$$" $value)) -}}
{{- end -}}
{{- $optional := .optional -}}
{{- $samplers := .samplersConfigMap | default (include "kreservoir.samplersConfigMap" $) -}}
{{- $security := $values.podSecurityContext -}}
{{- if and $values.openShift $security }}{{ $security = omit $security "runAsUser" "runAsGroup" "fsGroup" }}{{ end -}}
metadata:
  labels:
    {{- include "kreservoir.labels" (concat (list $ $labels) (compact (list .role))) | nindent 4 }}
  {{- with $annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- merge .spec (dict "serviceAccountName" (include "kreservoir.serviceAccount" $)) | toYaml | nindent 2 }}
  automountServiceAccountToken: false
  # A Service named kreservoir would otherwise inject KRESERVOIR_* variables, which would be read as settings.
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ int $values.terminationGracePeriodSeconds }}
  securityContext:
    {{- toYaml $security | nindent 4 }}
  containers:
    - name: kreservoir
      image: {{ include "kreservoir.image" $ | quote }}
      imagePullPolicy: {{ $values.image.pullPolicy }}
      {{- toYaml .container | nindent 6 }}
      envFrom:
        - configMapRef:
            name: {{ .configMap | default (include "kreservoir.configMap" $) | quote }}
        {{- with $values.envFrom }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- range $values.env }}{{ $env = append $env . }}{{ end }}
      {{- with $env }}
      env:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      # The last log lines say why the container exited, so show them in `kubectl describe`.
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        {{- toYaml $values.securityContext | nindent 8 }}
      volumeMounts:
        {{- if not .role }}
        - name: store
          mountPath: /var/lib/kreservoir
        {{- end }}
        - name: tmp
          mountPath: /tmp
        {{- if $samplers }}
        - name: samplers
          mountPath: /etc/kreservoir/samplers
          readOnly: true
        {{- end }}
        {{- range $files }}
        - name: {{ .volume }}
          mountPath: /etc/kreservoir/{{ .volume }}
          readOnly: true
        {{- end }}
        {{- with $values.volumeMounts }}{{ toYaml . | nindent 8 }}{{ end }}
  volumes:
    {{- if not .role }}
    - name: store
      {{- include "kreservoir.store" $values.store | nindent 6 }}
    {{- end }}
    - name: tmp
      emptyDir: {}
    {{- if $samplers }}
    - name: samplers
      configMap:
        name: {{ quote $samplers }}
    {{- end }}
    {{- range $files }}
    - name: {{ .volume }}
      secret:
        secretName: {{ .secretName | quote }}
        {{- if $optional }}
        optional: true
        {{- end }}
        items:
          - key: {{ .key | quote }}
            path: {{ .key | quote }}
    {{- end }}
    {{- with $values.volumes }}{{ toYaml . | nindent 4 }}{{ end }}
  {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
  {{- with get $values $field }}{{ dict $field . | toYaml | nindent 2 }}{{ end }}
  {{- end }}
  {{- /* Only replicas get podAntiAffinity. With a replica on each node, it would leave no node for other pods. */}}
  {{- with ternary $values.affinity (omit $values.affinity "podAntiAffinity") (empty .role) }}
  affinity:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{- define "kreservoir.store" -}}
{{- if .storageClassName -}}
ephemeral:
  volumeClaimTemplate:
    spec:
      accessModes: [ReadWriteOnce]
      storageClassName: {{ .storageClassName | quote }}
      resources:
        requests:
          storage: {{ .size | quote }}
{{- else -}}
emptyDir:
  sizeLimit: {{ .size | quote }}
{{- end -}}
{{- end }}

{{/* A container's port and probes. Takes a list of the root context, the port's name and its number. */}}
{{- define "kreservoir.listening" -}}
{{- $ := first . -}}
{{- $port := index . 1 -}}
ports:
  - name: {{ $port }}
    containerPort: {{ last . }}
{{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
{{ $probe }}Probe:
  httpGet:
    path: {{ $path }}
    port: {{ $port }}
  {{- with get $.Values.probes $probe }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
{{- end }}

{{- define "kreservoir.replica" -}}
{{- $port := include "kreservoir.port" . -}}
{{- $container := include "kreservoir.listening" (list . "metrics" $port) | fromYaml -}}
{{- $_ := set $container "args" (list "run" "--state-dir" "/var/lib/kreservoir/store") -}}
{{- $_ := set $container "resources" .Values.resources -}}
{{- $spread := dict
      "maxSkew" 1
      "topologyKey" "kubernetes.io/hostname"
      "whenUnsatisfiable" "ScheduleAnyway"
      "labelSelector" (dict "matchLabels" (include "kreservoir.selector" (list .) | fromYaml)) -}}
{{- $spec := dict
      "restartPolicy" (empty .Values.settings.exitAtEnd | ternary "Always" "OnFailure")
      "topologySpreadConstraints" (.Values.topologySpreadConstraints | default (list $spread)) -}}
{{- $discovery := include "kreservoir.discovery" (list . $port "") | fromYaml -}}
{{- include "kreservoir.pod" (merge (dict "root" . "container" $container "spec" $spec) $discovery) -}}
{{- end }}

{{/* The spec of a Job that runs a command once. It takes the same dict as kreservoir.pod. */}}
{{- define "kreservoir.once" -}}
{{- $values := .root.Values -}}
{{- $_ := set .container "resources" ($values.jobs.resources | default $values.resources) -}}
{{- $_ := set . "spec" (merge (dict "restartPolicy" "Never") (.spec | default dict)) -}}
{{- $_ := set . "annotations" $values.jobs.podAnnotations -}}
backoffLimit: 0
template:
  {{- include "kreservoir.pod" (set . "role" "job") | nindent 2 }}
{{- end }}
