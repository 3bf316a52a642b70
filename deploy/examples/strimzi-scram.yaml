# Values for a Strimzi cluster named my-cluster, with a TLS listener that asks for SCRAM-SHA-512.
# strimzi-resources.yaml makes the user, and Strimzi then makes its Secret.
bootstrapServer: my-cluster-kafka-bootstrap:9093
topics: [orders]
name: orders-sampler
kafka:
  tls:
    # The cluster CA, which signs the brokers. Not my-cluster-clients-ca-cert, which signs users.
    ca:
      secretName: my-cluster-cluster-ca-cert
  sasl:
    mechanism: SCRAM-SHA-512
    # Strimzi's Secret holds the password, but not the name.
    username: orders-sampler
    secretName: orders-sampler
