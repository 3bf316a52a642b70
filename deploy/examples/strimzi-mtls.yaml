# Values for a Strimzi cluster named my-cluster, with a listener that asks for mutual TLS.
# In strimzi-resources.yaml, change the user's authentication type to tls.
bootstrapServer: my-cluster-kafka-bootstrap:9093
topics: [orders]
name: orders-sampler
kafka:
  tls:
    # Strimzi has two authorities. The cluster CA signs the brokers, and is the one to trust. The clients CA
    # signs users: it is in my-cluster-clients-ca-cert, and is the ca.crt in the user's own Secret.
    ca:
      secretName: my-cluster-cluster-ca-cert
    # Signed by the clients CA, which only the brokers need to know.
    client:
      secretName: orders-sampler
      certificateKey: user.crt
      privateKeyKey: user.key
