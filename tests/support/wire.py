"""A producer on a bare socket, for records that no client library will send."""

import socket
import struct
from collections.abc import Sequence


def produce(address: str, topic: str, value: bytes, headers: Sequence[tuple[bytes, bytes]]) -> None:
    """Append one record without a key to partition 0, which the broker at `address` must lead."""
    fields = b"".join(_sized(name) + _sized(data) for name, data in headers)
    record = _sized(b"\0\0\0" + varint(-1) + _sized(value) + varint(len(headers)) + fields)
    checked = struct.pack(">hiqqqhii", 0, 0, -1, -1, -1, -1, -1, 1) + record
    batch = struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, _crc32c(checked)) + checked
    name = struct.pack(">h", len(topic)) + topic.encode()
    # Produce, version 3: no client id, no transaction, acks=all, one topic with one partition.
    request = struct.pack(">hhihhhii", 0, 3, 1, -1, -1, -1, 30_000, 1) + name
    request += struct.pack(">iii", 1, 0, len(batch)) + batch
    host, port = address.rsplit(":", 1)
    with socket.create_connection((host, int(port)), timeout=60) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        with connection.makefile("rb") as stream:
            response = stream.read(int.from_bytes(stream.read(4), "big"))
    (error,) = struct.unpack_from(">h", response, 16 + len(name))
    assert error == 0, f"the broker refused the record with error {error}"


def _sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def varint(number: int) -> bytes:
    rest, encoded = (number << 1) ^ (number >> 63), b""
    while rest > 0x7F:
        rest, encoded = rest >> 7, encoded + bytes([rest & 0x7F | 0x80])
    return encoded + bytes([rest])


def _crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF
