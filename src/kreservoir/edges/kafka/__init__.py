"""The ports of the stages, on confluent-kafka."""
