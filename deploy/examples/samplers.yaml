# Values for a deployment of three samplers, which share the same pods. Their full names are platform/orders,
# platform/errors and platform/logins.
bootstrapServer: kafka:9092
name: platform
# These are defaults for every sampler. A mask given here applies to all of them, and none can turn it off.
settings:
  size: 200
  window: 1h
  redactPattern: [email]
samplers:
  orders:
    topics: [orders]
    keyBy: value:tenant.id
    size: 500
    # `false` undoes a default, so this sample covers all time.
    window: false
  errors:
    topics: [orders, '^logs\.']
    where: ["value:status>=500"]
    # A topic of its own can have ACLs of its own. The other samplers publish to platform.samples.
    outputTopic: oncall.samples
  logins:
    topics: [logins]
    keyBy: header:region
    redact: ["value:address"]
