{{- if .Values.serve.enabled }}
{{- $serve := .Values.serve }}
{{- $name := include "kreservoir.nameOf" (list . "serve") }}
{{- $selector := include "kreservoir.selector" (list . "serve") }}
{{- $metadata := include "kreservoir.metadata" (list . dict "serve") }}
{{- $listen := $serve.settings.listen | default "0.0.0.0:8080" }}
{{- $port := splitList ":" $listen | last }}

{{- $inCluster := printf "%s.%s" $name .Release.Namespace }}
{{- $hosts := list $name $inCluster (print $inCluster ".svc") (print $inCluster ".svc.cluster.local") $serve.ingress.host }}
{{- with $serve.settings.allowHost }}{{ $hosts = kindIs "string" . | ternary (list .) . | concat $hosts }}{{ end }}
{{- $derived := dict "listen" $listen "allowHost" (compact $hosts) "memory" (include "kreservoir.memory" (list $serve "serve.")) }}
{{- $variables := include "kreservoir.spelled" (merge $derived (omit $serve.settings "memory")) | fromYaml }}
{{- $token := include "kreservoir.tokenFile" . | fromYaml }}
{{- range $variable, $file := $token }}{{ $_ := set $variables $variable (include "kreservoir.path" $file) }}{{ end }}

{{- $container := include "kreservoir.listening" (list . "http" $port) | fromYaml }}
{{- $_ := merge $container (dict "args" (list "serve") "resources" $serve.resources) }}
{{- $pod := dict "root" . "role" "serve" "container" $container "spec" dict "variables" $variables "files" $token }}
{{- /* With a token, the pod gets no scrape annotations: /metrics needs the token, and annotations cannot send it. */}}
{{- if not $token }}{{ $_ := merge $pod (include "kreservoir.discovery" (list . $port "-serve") | fromYaml) }}{{ end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- nindent 2 $metadata }}
spec:
  replicas: {{ int $serve.replicas }}
  selector:
    matchLabels:
      {{- nindent 6 $selector }}
  template:
    {{- include "kreservoir.pod" $pod | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- nindent 2 $metadata }}
  {{- with $serve.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $serve.service.type }}
  selector:
    {{- nindent 4 $selector }}
  ports:
    - name: http
      port: {{ int $serve.service.port }}
      targetPort: http
{{- if $serve.ingress.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- nindent 2 $metadata }}
  {{- with $serve.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $serve.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $serve.ingress.tlsSecretName }}
  tls:
    - hosts: [{{ quote $serve.ingress.host }}]
      secretName: {{ quote . }}
  {{- end }}
  rules:
    - host: {{ quote $serve.ingress.host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ quote $name }}
                port:
                  name: http
{{- end }}
{{- end }}
