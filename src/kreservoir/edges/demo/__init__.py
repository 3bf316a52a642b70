"""All that differs when the service runs on librdkafka's built-in broker."""
