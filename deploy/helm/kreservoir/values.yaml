# The values of the kreservoir chart. docs/kubernetes.md explains them, with examples.

# The brokers' addresses, separated by commas. Required, unless kafka.propertiesFile has them.
bootstrapServer: ""
# The topics to sample. A name that starts with ^ is a regular expression. Required, unless each of
# `samplers` has its own.
topics: []
# The sampler's name, or with `samplers` the name of their deployment. The consumer groups, topics and
# transactional ids start with this name. The default is NAMESPACE.RELEASE.
name: ""

# Any other flag of `kreservoir run`, in camel case. For example:
#   keyBy: value:tenant.id
#   size: 500
#   window: 1h
#   where: ["value:status>=500"]
#   redact: ["value:user.email"]
settings:
  # Metrics and probes listen on all of the pod's IPv4 addresses. With IPv6, use "[::]:9464".
  listen: 0.0.0.0:9464

# Several samplers in the same pods, by name. Each takes `topics`, and any setting above that belongs to a sampler
# rather than to the process. The top-level `topics` and `settings` are then defaults, which `false` undoes.
# Masks in `settings` are added to each sampler's own, and cannot be undone. For example:
#   orders: {topics: [orders], keyBy: value:tenant.id}
#   errors: {topics: ['^logs\.'], where: ["value:status>=500"], outputTopic: oncall.samples}
samplers: {}

# Credentials come from Secrets that already exist in the release's namespace, and are mounted as files.
kafka:
  tls:
    # Naming either Secret below also turns TLS on.
    enabled: false
    # The CA that signed the brokers' certificates, which may differ from the CA of the client's certificate.
    # By default, the public CAs in the image are trusted.
    ca:
      secretName: ""
      key: ca.crt
    # The sampler's own certificate and private key, for mutual TLS.
    client:
      secretName: ""
      certificateKey: tls.crt
      privateKeyKey: tls.key
  sasl:
    # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512. For others, set sasl.mechanism under `properties`.
    mechanism: ""
    # If this is empty, the username is read from the Secret, under the key `usernameKey`.
    username: ""
    secretName: ""
    usernameKey: username
    passwordKey: password
  # Further client properties, by their librdkafka names. They are stored in a ConfigMap.
  properties: {}
  # Client properties whose values come from Secrets. For example:
  #   {sasl.oauthbearer.client.secret: {secretName: oauth, key: secret}}
  secretProperties: {}
  # A whole librdkafka or Java client.properties file (-F). The file must set security.protocol itself.
  propertiesFile:
    secretName: ""
    key: client.properties

# The Secret that holds USER:PASSWORD for the registry in settings.schemaRegistry. With `samplers`, it is the login
# for each sampler's registry, unless that sampler has `schemaRegistryAuth: false`.
schemaRegistryAuth:
  secretName: ""
  key: auth

# The Secret that holds the key for keyed hashes. settings.hash and the erasure rules of `forget` use it.
# Once a sampler has used the key, the key can never change.
hashSecret:
  secretName: ""
  key: secret

image:
  repository: kreservoir
  # The default tag is the chart's appVersion. If a digest is set, the tag is ignored.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Scale with `helm upgrade --reuse-values --set replicas=N`. After a `kubectl scale`,
# Helm 4 upgrades only with --force-conflicts.
replicas: 1

# Before an install, upgrade or rollback changes anything, a hook runs `kreservoir check` with the new settings.
# Turn the hook off if the same release creates the brokers, the topics or the Secrets, because they would not
# exist yet. `--no-hooks` skips the hook once.
checkHook:
  enabled: true
  timeoutSeconds: 240

# Suspended CronJobs for check, verify, reset and forget, or with `samplers` list instead of forget. They never run
# on a schedule. They are templates for deploy/job and `kubectl create job --from`.
jobs:
  enabled: true
  # The next two values also apply to the check hook. By default, a Job gets the same resources as a replica.
  resources: {}
  podAnnotations: {}

# `kreservoir serve`: a web page and JSON API for the samples, in separate pods behind a Service.
serve:
  enabled: false
  replicas: 1
  # The Secret that holds the access token. Required, unless a proxy in front of the page does the login,
  # in which case set serve.settings.proxyLogin.
  token:
    secretName: ""
    key: token
  # Flags of `kreservoir serve`, in camel case. The chart adds the host names of the Service and the Ingress
  # to allowHost.
  settings:
    listen: 0.0.0.0:8080
    # The estimates to export as metrics, for the dashboard's row "Samples". An example is "slow=p99 value:ms".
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
    # The Secret with the host's certificate. Without TLS, the token and the samples travel unencrypted.
    tlsSecretName: ""

# The resources of each replica. The chart sets --memory to 80% of the memory limit, unless you set
# settings.memory. No memory request is given, so Kubernetes requests as much as the limit.
# A replica has one busy thread, plus the Kafka client's threads, so it can use one to two cores.
resources:
  requests:
    cpu: 250m
  limits:
    memory: 640Mi

# Each replica's local disk. It holds a copy of the state that is in Kafka, so it is deleted with the pod.
store:
  size: 10Gi
  # If this is set, the volume comes from this storage class. Otherwise it is an emptyDir on the node's disk.
  storageClassName: ""

# If this is true, runAsUser, runAsGroup and fsGroup below are left out, so that OpenShift can choose them.
openShift: false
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
# This must be longer than a new pod takes to restore its state from Kafka.
progressDeadlineSeconds: 1800

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# The sampler never calls the Kubernetes API. The account is for cloud identities, such as an IAM role for MSK.
serviceAccount:
  create: true
  name: ""
  annotations: {}

# kube-prometheus-stack picks up only the monitors and rules labelled `release: ITS_RELEASE_NAME`.
podMonitor:
  enabled: false
  labels: {}
  interval: 15s
# An alternative to podMonitor. It also creates a headless Service.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s
# An alternative to both monitors, for a Prometheus that finds pods by the annotation prometheus.io/scrape.
# The pods also get the label `job`.
scrapeAnnotations:
  enabled: false

# A PrometheusRule with the alerts that docs/runbook.md explains.
alerts:
  enabled: false
  labels: {}
  # The `job` label of this release's targets. The default is the label that podMonitor, serviceMonitor
  # or scrapeAnnotations gives them.
  job: ""
  # Label matchers to use instead of `job`, if Prometheus does not copy the pods' labels to their targets.
  # For example: 'namespace="shop", container="kreservoir"'.
  selector: ""
  # These labels are added to every alert, for routing in Alertmanager.
  ruleLabels: {}
  # The address of your copy of the runbook. Each alert links to its own entry there.
  runbookUrl: docs/runbook.md
  # Names of alerts to leave out.
  disabled: []
  # The runbook says which alert uses each threshold.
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

# A ConfigMap for Grafana's dashboard sidecar. One dashboard shows every sampler, so enable it in one release only.
dashboard:
  enabled: false
  # The namespace of the ConfigMap. The default is the release's namespace.
  namespace: ""
  labels:
    grafana_dashboard: "1"
  annotations: {}

# Autoscaling on the input's lag, with KEDA 2.13 or later. `replicas` is then ignored.
keda:
  enabled: false
  minReplicas: 1
  maxReplicas: 8
  # KEDA runs one replica for every lagThreshold records of lag.
  lagThreshold: 1000000
  # Scaling moves state between replicas, and restoring that state adds lag, so the defaults react slowly.
  scaleUpAfterSeconds: 300
  scaleDownAfterSeconds: 1800
  # These entries are added to the metadata of KEDA's Kafka trigger.
  metadata: {}
  # The name of your own TriggerAuthentication. By default, the chart creates one from kafka.tls and kafka.sasl.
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
# By default, replicas are spread over different nodes where that is possible.
topologySpreadConstraints: []
