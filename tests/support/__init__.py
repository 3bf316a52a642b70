"""What the tests and the benchmark stand on: real Kafka, the command as a process, and the oracle."""
