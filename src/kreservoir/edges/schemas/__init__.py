"""Payloads that were written with a schema registry, decoded to JSON."""
