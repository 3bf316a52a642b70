"""A candidate is a record that may be in a sample. Scan encodes it once, in this layout:

    rank: u64   topic   0: u8   partition: u32   offset: u64   log weight: f64   original   '\\n'   text

Integers are big-endian, so these bytes sort as the sample does: by rank, then topic, partition and offset.
`text` is the record's JSON object in a snapshot, on one line, without `probability` and the closing brace.
`topic` names the partition's incarnation (see `Partition`), and `text` has that as a member of its own.
So merge, which handles millions of candidates, sorts, stores and publishes them without decoding one.
"""

import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.columns import format_integers, join_rows
from kreservoir.core.rank import Ranks
from kreservoir.core.records import Partition, PartitionRun

PackedCandidate = bytes

ORIGINAL_NOT_KEPT = msgspec.msgpack.encode(None)
"""This stands in for an original that the record needs, if there was no `--records-topic` to keep it for."""

_RANK_BYTES = 8
_NUMBERS = struct.Struct(">IQd")
_json = msgspec.json.Encoder().encode


class Candidate(NamedTuple):
    rank: int
    topic: str
    partition: int
    offset: int
    body: bytes
    """The members of the record's JSON object in a snapshot, from `timestamp` on (see `record`)."""
    log_weight: float = 0.0
    """The natural logarithm of the record's weight, including decay."""
    original: bytes | None = None
    """What `--records-topic` needs to rebuild the record byte for byte, where `body` is not enough."""


def pack(candidate: Candidate) -> PackedCandidate:
    rank, topic, partition, offset, body, log_weight, original = candidate
    runs = [PartitionRun(Partition(topic, partition), 0, 1)]
    ranks, offsets = np.array([rank], np.uint64), np.array([offset], np.int64)
    return pack_all(runs, ranks, offsets, [body], np.array([log_weight]), [original])[0]


def pack_all(
    runs: Sequence[PartitionRun],
    ranks: Ranks,
    offsets: NDArray[np.int64],
    bodies: Sequence[bytes],
    log_weights: NDArray[np.float64] | None = None,
    originals: Sequence[bytes | None] | None = None,
) -> list[PackedCandidate]:
    """Pack columns of candidates. `runs` gives each row's partition. Topic names need no JSON escapes."""
    heads: list[bytes] = []
    openings: list[bytes] = []
    for partition, start, stop in runs:
        topic, number = partition.topic.encode(), partition.number
        head = np.zeros(stop - start, _head_dtype(len(topic)))
        head["rank"], head["offset"] = ranks[start:stop], offsets[start:stop]
        head["topic"], head["partition"] = topic, number
        if log_weights is not None:
            head["log_weight"] = log_weights[start:stop]
        heads += head.view(f"V{head.itemsize}").tolist()
        name, _, incarnation = topic.partition(b"#")
        member = incarnation and b'"incarnation":%b,' % incarnation
        openings += [b'\n{"topic":"%b","partition":%d,%b"offset":' % (name, number, member)] * (stop - start)
    if originals:
        heads = [head + (original or b"") for head, original in zip(heads, originals, strict=True)]
    return join_rows(heads, openings, format_integers(offsets.tolist()), b",", bodies)


@lru_cache(maxsize=256)
def _head_dtype(topic_bytes: int) -> np.dtype[np.void]:
    formats = ">u8", f"S{topic_bytes + 1}", ">u4", ">u8", ">f8"
    return np.dtype(list(zip(("rank", "topic", "partition", "offset", "log_weight"), formats, strict=True)))


def unpack(packed: PackedCandidate) -> Candidate:
    head, _, text = packed.rpartition(b"\n")
    topic, _, rest = head[_RANK_BYTES:].partition(b"\0")
    partition, offset, log_weight = _NUMBERS.unpack_from(rest)
    body, original = text.split(b",", 4 if b"#" in topic else 3)[-1], rest[_NUMBERS.size :]
    return Candidate(rank_of(packed), topic.decode(), partition, offset, body, log_weight, original or None)


def rank_of(packed: PackedCandidate) -> int:
    return int.from_bytes(packed[:_RANK_BYTES])


def json_texts(candidates: Iterable[PackedCandidate]) -> list[bytes]:
    """Return each candidate's JSON object, which still needs its `json_ending`."""
    return [packed.rpartition(b"\n")[2] for packed in candidates]


def json_ending(probability: float, log_weight: float | None = None) -> bytes:
    weight = b"" if log_weight is None else b',"log_weight":%b' % _json(log_weight)
    return b',"probability":%b%b}' % (_json(probability), weight)
