# These are Strimzi resources, not Helm values. Apply them with `kubectl apply` in the Kafka cluster's namespace.
# Older Strimzi releases need kafka.strimzi.io/v1beta2.
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: orders-sampler
  labels:
    strimzi.io/cluster: my-cluster
spec:
  authentication:
    type: scram-sha-512
  authorization:
    type: simple
    # These ACLs are enough for the replicas and for each of the chart's Jobs.
    acls:
      - resource: {type: topic, name: orders, patternType: literal}
        operations: [Read, DescribeConfigs]
      - resource: {type: topic, name: orders-sampler., patternType: prefix}
        operations: [Create, Read, Write, Delete, DescribeConfigs, AlterConfigs]
      - resource: {type: group, name: orders-sampler., patternType: prefix}
        operations: [Read, Delete]
      - resource: {type: transactionalId, name: orders-sampler., patternType: prefix}
        operations: [Write]
---
# This topic is optional, because the sampler creates any topic that is missing. Declare the output topic
# if you want to choose its partitions and replication yourself. The topic operator removes every setting
# that is not listed here, so these must include the ones that --erase-within needs. They are for its default
# of 24 hours, and `kreservoir check` names the values for another. With --window, also set
# cleanup.policy to "compact,delete" and retention.ms to how long final windows should stay.
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: orders-sampler.samples
  labels:
    strimzi.io/cluster: my-cluster
spec:
  partitions: 8
  replicas: 3
  config:
    cleanup.policy: compact
    segment.bytes: 67108864
    segment.ms: 3600000
    max.compaction.lag.ms: 8640000
    delete.retention.ms: 28800000
