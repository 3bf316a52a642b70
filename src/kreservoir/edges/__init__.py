"""Everything that touches the world: Kafka, the store, HTTP, settings and the command line."""
