"""The Kafka clients: the stages' ports implemented on confluent-kafka, and the commands' admin requests.

Only this package and the demo's broker create Kafka clients. It may import `monitoring` and `text`.
"""
