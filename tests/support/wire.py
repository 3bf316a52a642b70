"""A producer on a bare socket: for records that no client library will send, and for cheap load."""

import socket
import struct
from collections.abc import Mapping, Sequence

import google_crc32c
import lz4.frame

_LZ4 = 3


def produce(address: str, topic: str, value: bytes, headers: Sequence[tuple[bytes, bytes]]) -> None:
    """Append one record without a key to partition 0, which the broker at `address` must lead."""
    with connect(address) as connection:
        append(connection, topic, {0: batch([record(None, value, headers)])})


def connect(address: str) -> socket.socket:
    host, port = address.rsplit(":", 1)
    return socket.create_connection((host, int(port)), timeout=60)


def record(key: bytes | None, value: bytes, headers: Sequence[tuple[bytes, bytes]] = ()) -> bytes:
    fields = b"".join(_sized(name) + _sized(data) for name, data in headers)
    return (varint(-1) if key is None else _sized(key)) + _sized(value) + varint(len(headers)) + fields


def batch(records: Sequence[bytes]) -> bytes:
    """Compressed, and without timestamps or a producer id, so that it can be sent any number of times."""
    body = b"".join(_sized(b"\0\0" + varint(delta) + each) for delta, each in enumerate(records))
    checked = struct.pack(">hiqqqhii", _LZ4, len(records) - 1, -1, -1, -1, -1, -1, len(records))
    checked += lz4.frame.compress(body, block_linked=False, store_size=False)
    return struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, google_crc32c.value(checked)) + checked


def append(connection: socket.socket, topic: str, batches: Mapping[int, bytes]) -> None:
    """A batch to each of some partitions, all led by the broker at the other end."""
    name = struct.pack(">h", len(topic)) + topic.encode()
    # Produce, version 3: no client id, no transaction, acks=all, one topic.
    parts = [struct.pack(">hhihhhii", 0, 3, 1, -1, -1, -1, 30_000, 1), name, struct.pack(">i", len(batches))]
    for partition, each in batches.items():
        parts += struct.pack(">ii", partition, len(each)), each
    connection.sendall(b"".join([struct.pack(">i", sum(map(len, parts))), *parts]))
    with connection.makefile("rb") as stream:
        response = stream.read(int.from_bytes(stream.read(4), "big"))
    errors = [error for _, error, _, _ in struct.iter_unpack(">ihqq", response[12 + len(name) : -4])]
    assert errors == [0] * len(batches), f"the broker refused the records with errors {errors}"


def _sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def varint(number: int) -> bytes:
    rest, encoded = (number << 1) ^ (number >> 63), b""
    while rest > 0x7F:
        rest, encoded = rest >> 7, encoded + bytes([rest & 0x7F | 0x80])
    return encoded + bytes([rest])
