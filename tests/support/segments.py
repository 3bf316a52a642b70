"""Searching what is really on a disk: a broker's segments, decompressed, and a replica's files."""

import base64
import struct
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import lz4.frame

_HEADER_BYTES = 61
_NONE, _LZ4 = 0, 3


def holding(markers: Collection[bytes], files: Iterable[Path]) -> set[Path]:
    """The files that hold a marker, as it is or in base64. One that is renamed meanwhile is missed."""
    spellings = [*markers, *map(base64.b64encode, markers)]
    found = set()
    for file in files:
        try:
            content = file.read_bytes()
        except FileNotFoundError:
            continue
        pieces = [content, *(_decompressed(content) if ".log" in file.suffixes else ())]
        if any(spelling in piece for piece in pieces for spelling in spellings):
            found.add(file)
    return found


def unnamed_files(pid: int, directory: Path) -> Iterator[Path]:
    """Those in the directory that a process holds open, but that no listing shows."""
    for link in Path(f"/proc/{pid}/fd").glob("*"):
        with suppress(OSError):
            if (target := link.readlink()).is_relative_to(directory) and target.name.endswith("(deleted)"):
                yield link


def _decompressed(segment: bytes) -> Iterator[bytes]:
    at = 0
    while at + _HEADER_BYTES <= len(segment):
        length, attributes = struct.unpack_from(">8xi9xh", segment, at)
        if (end := at + 12 + length) > len(segment):  # It is being written.
            return
        assert attributes & 7 in (_NONE, _LZ4), "a batch has a codec that this search cannot read"
        if attributes & 7 == _LZ4:
            yield lz4.frame.decompress(segment[at + _HEADER_BYTES : end])
        at = end
