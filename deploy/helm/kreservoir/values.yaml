# Brokers, separated by commas. Required, unless kafka.propertiesFile names them.
bootstrapServer: ""
# Input topics; ^ starts a regular expression. Required.
topics: []
# The sampler. Its groups, topics and transactional ids start with this. By default, NAMESPACE.RELEASE.
name: ""

# Any other flag of `kreservoir run`, in camel case. For example:
#   keyBy: value:tenant.id
#   size: 500
#   window: 1h
#   where: ["value:status>=500"]
#   redact: ["value:user.email"]
settings:
  # All of the pod's IPv4 addresses. With IPv6, use "[::]:9464".
  listen: 0.0.0.0:9464

# Credentials come from Secrets that already exist in the release's namespace, and are mounted as files.
kafka:
  tls:
    # Implied by either Secret below.
    enabled: false
    # The authority that signed the brokers' certificates, not ours. By default, the image's public ones.
    ca:
      secretName: ""
      key: ca.crt
    # Our own identity, for mutual TLS.
    client:
      secretName: ""
      certificateKey: tls.crt
      privateKeyKey: tls.key
  sasl:
    # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512. For others, set sasl.mechanism under `properties`.
    mechanism: ""
    # Without one, it is read from the Secret's `usernameKey`.
    username: ""
    secretName: ""
    usernameKey: username
    passwordKey: password
  # Further client properties, by their librdkafka names. They are stored in a ConfigMap.
  properties: {}
  # Properties that are secret: {sasl.oauthbearer.client.secret: {secretName: oauth, key: secret}}
  secretProperties: {}
  # A whole librdkafka or Java client.properties file (-F). It sets its own security.protocol.
  propertiesFile:
    secretName: ""
    key: client.properties

# USER:PASSWORD for settings.schemaRegistry.
schemaRegistryAuth:
  secretName: ""
  key: auth

# The key of settings.hash, and of orders to forget. It can never change for a sampler.
hashSecret:
  secretName: ""
  key: secret

image:
  repository: kreservoir
  # By default, the chart's appVersion. A digest beats the tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Scale with `helm upgrade --reuse-values --set replicas=N`. Helm 4 refuses to undo a `kubectl scale`.
replicas: 1

# Before an install, upgrade or rollback changes anything, `kreservoir check` tries its settings.
# Turn it off if the same release brings the brokers, the topics or the Secrets. `--no-hooks` skips it once.
checkHook:
  enabled: true
  timeoutSeconds: 240

# Suspended CronJobs for check, verify, forget and reset, which deploy/job starts.
jobs:
  enabled: true
  # These two hold for the hook as well. By default, the resources are a replica's.
  resources: {}
  podAnnotations: {}

# The web page and its API, in pods of their own behind a Service.
serve:
  enabled: false
  replicas: 1
  # What a reader must present. Required, unless settings.proxyLogin says that a proxy does the login.
  token:
    secretName: ""
    key: token
  # Flags of `kreservoir serve`, in camel case. allowHost already has the Service's and the Ingress's names.
  settings:
    listen: 0.0.0.0:8080
    # The figures of the dashboard's row "Samples", such as "slow=p99 value:ms".
    gauge: [records=count]
    topKeys: 10
  resources:
    requests:
      cpu: 100m
    limits:
      memory: 640Mi
  service:
    type: ClusterIP
    port: 80
    annotations: {}
  ingress:
    enabled: false
    host: ""
    className: ""
    annotations: {}
    # The Secret with the host's certificate. Without TLS, the token travels in the clear.
    tlsSecretName: ""

# --memory is 80% of the memory limit, unless settings.memory is given. Kubernetes requests as much as
# the limit, since no request is named. A replica has one busy thread, and the Kafka client's beside it.
resources:
  requests:
    cpu: 250m
  limits:
    memory: 640Mi

# The local store, a disposable copy of the state topic. Each pod has its own.
store:
  size: 10Gi
  # Takes the volume from this class, rather than from the node's disk.
  storageClassName: ""

# To let OpenShift choose, set runAsUser, runAsGroup and fsGroup to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

probes:
  startup: {periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 60}
  liveness: {periodSeconds: 20, timeoutSeconds: 5, failureThreshold: 3}
  readiness: {periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 3}
terminationGracePeriodSeconds: 60
minReadySeconds: 15
# Must exceed the longest restore.
progressDeadlineSeconds: 1800

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# The sampler never calls Kubernetes. The account is there for cloud identities, such as MSK's IAM role.
serviceAccount:
  create: true
  name: ""
  annotations: {}

# kube-prometheus-stack picks up only the monitors and rules labelled `release: ITS_RELEASE_NAME`.
podMonitor:
  enabled: false
  labels: {}
  interval: 15s
# Instead of podMonitor. It adds a headless Service.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s
# Instead of either, for a Prometheus that goes by prometheus.io/scrape. Pods also get the label `job`.
scrapeAnnotations:
  enabled: false

alerts:
  enabled: false
  labels: {}
  # The `job` label of this sampler's targets. By default, the one that the three above give them.
  job: ""
  # Instead of the job, where Prometheus does not copy pods' labels: 'namespace="shop", container="kreservoir"'.
  selector: ""
  # Added to every alert, for routing.
  ruleLabels: {}
  runbookUrl: docs/runbook.md
  # Names of alerts to leave out.
  disabled: []
  thresholds:
    lagSeconds: 300
    publishDelaySeconds: 300
    watermarkDelaySeconds: 3600
    skippedRatio: 0.05
    abortsIn15m: 10
    rebalancesIn30m: 20
    runawayReservoirs: 100000
    memoryRatio: 1.1
    storeRatio: 0.8

# One dashboard shows every sampler, so enable it in one release only.
dashboard:
  enabled: false
  # By default, the release's.
  namespace: ""
  labels:
    grafana_dashboard: "1"
  annotations: {}

# Scales on input lag, with KEDA 2.13 or later. `replicas` is then ignored.
keda:
  enabled: false
  minReplicas: 1
  maxReplicas: 8
  # Records of lag for each replica.
  lagThreshold: 1000000
  # Scaling moves shards, and restoring them adds lag, so react slowly.
  scaleUpAfterSeconds: 300
  scaleDownAfterSeconds: 1800
  # Added to the Kafka trigger's metadata.
  metadata: {}
  # A TriggerAuthentication of your own. By default, one is made from kafka.tls and kafka.sasl.
  authenticationName: ""

fullnameOverride: ""
labels: {}
podLabels: {}
podAnnotations: {}
env: []
envFrom: []
volumes: []
volumeMounts: []
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# By default, replicas spread over nodes where they can.
topologySpreadConstraints: []
