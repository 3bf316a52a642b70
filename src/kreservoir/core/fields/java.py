"""Reads the binary keys and headers that Kafka's Java serializers and Kafka Streams write."""

import uuid
from contextlib import suppress

SIZES = {"long": 8, "int": 4, "uuid": 16}

WINDOW_SIZES = {"session": 16, "windowed": 8}
"""Kafka Streams appends a window to the key: a session's end and start, or else only the window's start."""

_WINDOW_TIMES_MS = range(1 << 48)
"""Such a time begins with two zero bytes, so the end of a text key is never taken for one."""


def decode(data: bytes, format: str) -> bytes | None:
    """Return one of the `SIZES` formats as text, or None if the bytes do not fit it.

    Java's serializers write numbers big-endian and signed, and a UUID as its 36 characters of text.
    """
    if len(data) == SIZES[format]:
        return str(uuid.UUID(bytes=data) if format == "uuid" else int.from_bytes(data, signed=True)).encode()
    if format == "uuid" and len(data) == 36:
        with suppress(ValueError):
            return str(uuid.UUID(data.decode())).encode()
    return None


def split_key_format(key_format: str) -> tuple[int, str]:
    """Return the size of the window that ends each key, or 0, and the format of the key in front of it."""
    window, _, inner = key_format.partition("-")
    return (WINDOW_SIZES[window], inner or "auto") if window in WINDOW_SIZES else (0, key_format)


def ends_with_window(key: bytes, size: int, times_ms: range = _WINDOW_TIMES_MS) -> bool:
    """Something must come before the window, or else a plain `long` would be read as an empty key."""
    window = key[-size:]
    end_ms, start_ms = int.from_bytes(window[:8]), int.from_bytes(window[-8:])
    return len(key) > size and start_ms <= end_ms and start_ms in times_ms and end_ms in times_ms
