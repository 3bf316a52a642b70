"""Compressed files, unpacked as they are read."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from typing import Any

from kreservoir.core.errors import BadSettings

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SUFFIXES = (".gz", ".zst", ".zstd", ".bz2", ".xz")
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, gzip.BadGzipFile)
"""What reading raises if the compressed data is cut short or corrupt."""

_OPENERS: dict[bytes, Callable[[io.BufferedReader], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # The frame that `pzstd` begins with.
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_REFUSED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV or JSON Lines",
    b"Obj\x01": "an Avro file; export it as JSON Lines",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it with `lz4cat`",
}
_TAR_MARK = slice(257, 262)


def unpacked(stream: io.BufferedReader, name: str) -> io.BufferedReader:
    """`stream` itself if it is not compressed. Raises `BadSettings` for a format that holds no lines."""
    start = stream.peek(10)
    if opener := next((it for magic, it in _OPENERS.items() if start.startswith(magic)), None):
        stream = io.BufferedReader(opener(stream))
        start = stream.peek(10)
    for magic, problem in _REFUSED.items():
        if start.startswith(magic):
            raise BadSettings(f"{name} is {problem}")
    if start[_TAR_MARK] == b"ustar" and b"\0" in start[:100]:
        raise BadSettings(f"{name} is a tar archive; unpack it")
    return stream
