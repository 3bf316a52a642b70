# Values for a Strimzi cluster named my-cluster, with a listener that asks for mutual TLS.
# In strimzi-resources.yaml, change the user's authentication type to tls.
bootstrapServer: my-cluster-kafka-bootstrap:9093
topics: [orders]
name: orders-sampler
kafka:
  tls:
    # Not the ca.crt in the user's Secret: that authority signs clients, not brokers.
    ca:
      secretName: my-cluster-cluster-ca-cert
    client:
      secretName: orders-sampler
      certificateKey: user.crt
      privateKeyKey: user.key
