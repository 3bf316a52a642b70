# Values for a Strimzi cluster named my-cluster, with a TLS listener that asks for SCRAM-SHA-512.
# strimzi-resources.yaml creates the user, and Strimzi then creates the user's Secret.
bootstrapServer: my-cluster-kafka-bootstrap:9093
topics: [orders]
name: orders-sampler
kafka:
  tls:
    # Trust the cluster CA, which signs the brokers' certificates. my-cluster-clients-ca-cert signs only users.
    ca:
      secretName: my-cluster-cluster-ca-cert
  sasl:
    mechanism: SCRAM-SHA-512
    # Strimzi's Secret holds the password, but not the username.
    username: orders-sampler
    secretName: orders-sampler
