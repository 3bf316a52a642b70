"""What is written to Kafka: frames, flushes, state, and the snapshot's message.

Scan and merge meet here and nowhere else. It may import `fields` and `sampler`.
"""
