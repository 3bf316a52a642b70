"""The formats that a sampler writes to Kafka: frames, flushes, state records and snapshots.

Scan and merge share nothing but these formats. This package may import `fields` and `sampler`.
"""
