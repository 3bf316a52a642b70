"""All that differs when the service runs on librdkafka's built-in broker.

It may import `service` and the edges below it.
"""
