"""A Kafka record as the tests hold it."""

from typing import NamedTuple


class Record(NamedTuple):
    """To produce one, a key and a value are enough. One that was read back has every field."""

    key: bytes | None = None
    value: bytes | None = None
    headers: tuple[tuple[str, bytes | None], ...] = ()
    timestamp: int | None = None
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
