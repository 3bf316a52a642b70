"""The client's own messages, made without a broker, and what `BatchReader` makes of them."""

import json

import numpy as np
from confluent_kafka import Message

from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.batch_reader import BatchReader


def message(value=None, key=None, headers=None, timestamp=1_700_000_000_000) -> Message:
    """A value that is not bytes is written as JSON."""
    if value is not None and not isinstance(value, bytes):
        value = json.dumps(value).encode()
    return Message(key=key, value=value, headers=headers, timestamp=(1, timestamp))


def batch(*records, offset=100) -> Batch:
    """Of orders[3]. Anything but a message is a message's value."""
    records = [it if isinstance(it, Message) else message(it) for it in records]
    runs = [PartitionRun(Partition("orders", 3), 0, len(records))] if records else []
    return Batch(records, np.arange(offset, offset + len(records)), runs)


def reading(limit=256 << 10, decoder=None, **settings) -> BatchReader:
    return BatchReader(Definition(seed="seed", **settings), limit, decoder)


def shown(reader: BatchReader, record) -> dict:
    """The record as a snapshot would show it."""
    (body,), _ = reader.encode(batch(record).records)
    return json.loads(b"{%b}" % body)
