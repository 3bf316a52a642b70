"""A record that may be in a sample, encoded once, as it travels from scan to snapshot."""

import msgspec


class Candidate(msgspec.Struct, array_like=True, omit_defaults=True, order=True, gc=False):
    """Candidates sort as the sample does: by rank, then topic, partition and offset."""

    rank: int | float
    topic: str
    partition: int
    offset: int
    body: bytes
    """The members of the record's JSON object in a snapshot from `timestamp` on, less `probability`."""
    log_weight: float = 0.0
    """The natural logarithm of its weight, decay included."""
    original: bytes | None = None
    """What `--records-topic` needs to rebuild the record byte for byte, where `body` is not enough."""
