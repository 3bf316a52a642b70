"""Validates Kafka client properties, and converts those of Java clients and Amazon MSK for librdkafka."""
