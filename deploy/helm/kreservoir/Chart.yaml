apiVersion: v2
name: kreservoir
description: An exact, fair, fixed-size sample of every key in a Kafka topic.
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.27.0-0"
keywords: [kafka, sampling]
