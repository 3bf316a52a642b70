"""An exact, fair, fixed-size sample of every key in a Kafka topic."""
