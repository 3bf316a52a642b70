{{- define "kreservoir.pod" -}}
{{- $files := include "kreservoir.files" . | fromYaml -}}
metadata:
  labels:
    {{- include "kreservoir.labels" (list . .Values.podLabels) | nindent 4 }}
  annotations:
    checksum/config: {{ include "kreservoir.variables" . | sha256sum | quote }}
    {{- with .Values.podAnnotations }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  serviceAccountName: {{ include "kreservoir.serviceAccount" . | quote }}
  automountServiceAccountToken: false
  # A Service named kreservoir would otherwise put its own KRESERVOIR_* variables here.
  enableServiceLinks: false
  restartPolicy: {{ if .Values.settings.exitAtEnd }}OnFailure{{ else }}Always{{ end }}
  terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
  securityContext:
    {{- toYaml .Values.podSecurityContext | nindent 4 }}
  containers:
    - name: kreservoir
      image: {{ include "kreservoir.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      # Not a variable, because a second process in the pod must not share the store.
      args: [run, --state-dir, /var/lib/kreservoir/store]
      envFrom:
        - configMapRef:
            name: {{ include "kreservoir.fullname" . | quote }}
        {{- with .Values.envFrom }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with .Values.env }}
      env:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      ports:
        - name: metrics
          containerPort: {{ include "kreservoir.port" . }}
      {{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
      {{ $probe }}Probe:
        httpGet:
          path: {{ $path }}
          port: metrics
        {{- with get $.Values.probes $probe }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- end }}
      # The last log lines say why it exited, so show them in `kubectl describe`.
      terminationMessagePolicy: FallbackToLogsOnError
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      securityContext:
        {{- toYaml .Values.securityContext | nindent 8 }}
      volumeMounts:
        - name: store
          mountPath: /var/lib/kreservoir
        - name: tmp
          mountPath: /tmp
        {{- range $files }}
        - name: {{ .volume }}
          mountPath: /etc/kreservoir/{{ .volume }}
          readOnly: true
        {{- end }}
        {{- with .Values.volumeMounts }}{{ toYaml . | nindent 8 }}{{ end }}
  volumes:
    - name: store
      {{- if .Values.store.storageClassName }}
      ephemeral:
        volumeClaimTemplate:
          spec:
            accessModes: [ReadWriteOnce]
            storageClassName: {{ .Values.store.storageClassName | quote }}
            resources:
              requests:
                storage: {{ .Values.store.size | quote }}
      {{- else }}
      emptyDir:
        sizeLimit: {{ .Values.store.size | quote }}
      {{- end }}
    - name: tmp
      emptyDir: {}
    {{- range $files }}
    - name: {{ .volume }}
      secret:
        secretName: {{ .secretName | quote }}
        items:
          - key: {{ .key | quote }}
            path: {{ .key | quote }}
    {{- end }}
    {{- with .Values.volumes }}{{ toYaml . | nindent 4 }}{{ end }}
  topologySpreadConstraints:
    {{- with .Values.topologySpreadConstraints }}
    {{- toYaml . | nindent 4 }}
    {{- else }}
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          {{- include "kreservoir.selector" $ | nindent 10 }}
    {{- end }}
  {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $.Values $field }}{{ dict $field . | toYaml | nindent 2 }}{{ end }}
  {{- end }}
{{- end }}
