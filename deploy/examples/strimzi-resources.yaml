# For `kubectl apply`, in the Kafka cluster's namespace. Older Strimzi releases need kafka.strimzi.io/v1beta2.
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
    # Enough for the replicas and for each of the chart's Jobs.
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
# Optional: the sampler creates the topics it lacks. Declare the output to choose its shape yourself.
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
