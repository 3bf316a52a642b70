"""The ports of the stages on confluent-kafka, and the admin requests of the commands.

Only here, and in the demo's broker, is the client imported. It may import `monitoring` and `text`.
"""
