"""The ports of the stages on confluent-kafka, and the admin requests of the commands.

Only here and in the demo's broker are Kafka clients made. It may import `monitoring` and `text`.
"""
