# Values for a Strimzi cluster named my-cluster, with a listener that asks for mutual TLS.
# In strimzi-resources.yaml, change the user's authentication type to tls.
bootstrapServer: my-cluster-kafka-bootstrap:9093
topics: [orders]
name: orders-sampler
kafka:
  tls:
    # Strimzi has two certificate authorities. Trust the cluster CA, which signs the brokers' certificates.
    # Do not use the clients CA, which is in my-cluster-clients-ca-cert and is the ca.crt in the user's Secret.
    ca:
      secretName: my-cluster-cluster-ca-cert
    # The user's certificate. The clients CA signs it, and only the brokers need to trust that CA.
    client:
      secretName: orders-sampler
      certificateKey: user.crt
      privateKeyKey: user.key
