# Values for Confluent Cloud, with its Schema Registry. Create the Secret first:
#   kubectl create secret generic confluent-cloud --from-literal=username=API_KEY \
#     --from-literal=password=API_SECRET --from-literal=auth=REGISTRY_KEY:REGISTRY_SECRET
bootstrapServer: CLUSTER.REGION.PROVIDER.confluent.cloud:9092
topics: [orders]
settings:
  schemaRegistry: https://REGISTRY.REGION.PROVIDER.confluent.cloud
kafka:
  tls:
    enabled: true
  sasl:
    mechanism: PLAIN
    secretName: confluent-cloud
schemaRegistryAuth:
  secretName: confluent-cloud
