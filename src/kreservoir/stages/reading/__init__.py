"""Turns a batch of input records into keys, ranks and masked JSON, for scan, `sample` and `verify`."""
