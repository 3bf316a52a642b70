"""Decodes Avro, Protobuf and JSON Schema payloads to JSON, with schemas from a schema registry."""
