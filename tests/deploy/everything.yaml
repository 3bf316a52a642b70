# Every switch on. The numbers are large enough for Helm to print with an exponent.
bootstrapServer: a:9093,b:9093
topics: [orders, '^logs\.[a-z]{1,3}']
name: everything
settings:
  schemaRegistry: https://registry:8081
  start: latest
  exitAtEnd: false
  size: 100000
  keyBy: [header:region, 'value:"tenant.id"']
  seed: 12345678901
  shards: 16
  where: ['value:path~^/a,b$(HOME)', value:status>=500]
  redact: value:users[*].email
  redactPattern: [email]
  keep: [value:users, value:id]
  hash: value:id
  eraseWithin: 1h
  refresh: 10m
  finalOnly: true
  keyFormat: long
  valueFormat: json
  timeFormat: "%d/%m/%Y"
  replicationFactor: 3
  weightBy: bytes
  halfLife: 1h30m
  window: 1h
  slide: 10m
  grace: 2m
  timeBy: value:at
  maxTimeAhead: 10m
  excludeTopic: [logs.raw, "^logs\\.tmp"]
  outputTopic: samples
  interval: 500ms
  idleTimeout: never
  maxRecordBytes: 1048576
  omitOffsets: true
  listen: "[::]:8080"
  topKeys: 20
  memory: 3000000000
  logLevel: debug
kafka:
  tls:
    ca: {secretName: authority}
    client: {secretName: identity}
  sasl: {mechanism: SCRAM-SHA-256, secretName: login}
  properties:
    socket.receive.buffer.bytes: 1048576
    enable.ssl.certificate.verification: true
    client.rack: zone-1
  secretProperties:
    ssl.key.password: {secretName: identity, key: password}
  propertiesFile: {secretName: client}
schemaRegistryAuth: {secretName: registry}
hashSecret: {secretName: hashing}
checkHook: {timeoutSeconds: 100}
jobs:
  resources: {limits: {memory: 1Gi}}
  podAnnotations: {sidecar.istio.io/inject: "false"}
serve:
  enabled: true
  replicas: 2
  token: {secretName: web}
  settings:
    gauge: ["odd=count where value:path~^/$(HOME)$$"]
    allowHost: "*.corp.example"
  resources: {limits: {memory: 1Gi}}
  service: {type: LoadBalancer, port: 8000, annotations: {internal: "true"}}
  ingress: {enabled: true, host: samples.example, className: nginx, tlsSecretName: site, annotations: {a: b}}
image:
  repository: registry.example/kreservoir
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
imagePullSecrets: [{name: pull}]
resources:
  limits: {memory: 4Gi}
store: {size: 100Gi, storageClassName: fast}
podSecurityContext: {runAsUser: null, runAsGroup: null, fsGroup: null}
disruptionBudget: {maxUnavailable: 25%}
serviceAccount:
  annotations: {eks.amazonaws.com/role-arn: role}
podMonitor: {enabled: true, labels: {release: monitoring}}
alerts:
  enabled: true
  labels: {release: monitoring}
  ruleLabels: {team: data}
  disabled: [KreservoirRebalancing]
  thresholds: {runawayReservoirs: 20000000}
dashboard: {enabled: true, namespace: monitoring, annotations: {grafana_folder: Kafka}}
keda: {enabled: true, lagThreshold: 5000000, metadata: {version: 3.0.0}}
labels: {team: data}
podLabels: {tier: batch}
podAnnotations: {prometheus.io/scrape: "true"}
env: [{name: AWS_REGION, value: eu-west-1}]
envFrom: [{secretRef: {name: more}}]
volumes: [{name: extra, configMap: {name: extra}}]
volumeMounts: [{name: extra, mountPath: /etc/extra}]
priorityClassName: low
nodeSelector: {disk: ssd}
tolerations: [{key: spot, operator: Exists}]
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - {weight: 1, preference: {matchExpressions: [{key: near-kafka, operator: Exists}]}}
topologySpreadConstraints:
  - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
global: {from: a parent chart}
