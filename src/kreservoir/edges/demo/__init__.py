"""What the service needs to run on librdkafka's built-in mock broker, for `kreservoir demo`."""
