# Values for Amazon MSK with IAM, on EKS. The pod signs in as its service account's role.
bootstrapServer: BROKER.kafka.eu-west-1.amazonaws.com:9098
topics: [orders]
kafka:
  tls:
    enabled: true
  properties:
    sasl.mechanism: AWS_MSK_IAM
    aws.region: eu-west-1
serviceAccount:
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/ROLE
