"""Parts of a consumed record that take more than a method call: headers, and payloads with a schema."""

import gc
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

from kreservoir.core.log import Headers, Record

# Not `record.headers()`: once that call is hot, Python no longer checks it for the fault described below.
_call_headers = methodcaller("headers")


class Origin(NamedTuple):
    """What a decoder may know of a payload beside its bytes."""

    topic: str | None = None
    part: str = "value"
    headers: Mapping[str, bytes | None] = {}
    framed: bool = False
    """The user says that it has a schema. Otherwise a key may only look so."""
    masked: bool = False
    """Fields are masked by name, so a guess at its type could reveal them."""


class Decoder(Protocol):
    """Turns payloads that were written with a schema registry into JSON."""

    readings: set[str]
    """What it has read so far that release 1 read otherwise."""
    comparing: bool
    """Whether `readings` is wanted, and so worth a further request for each schema."""

    def decode(self, payload: bytes, origin: Origin = ...) -> bytes | None:
        """The payload's JSON text; `payload` itself if it names no schema; None if it is unreadable.

        Blocks while a schema is fetched. Raises `TryAgain` if the registry does not answer.
        """


def topic_of(record: Any) -> str | None:
    """The client's messages know their topic. A file's rows have none."""
    return record.topic() if hasattr(record, "topic") else None


def headers_of(record: Record) -> Headers | None:
    """The safe way to a record's headers. One whose name is not UTF-8 is left out."""
    try:
        headers: Headers | None = _call_headers(record)
    except (SystemError, UnicodeDecodeError):
        return _repair_headers(record)
    return headers


def headers_of_each(records: Sequence[Record]) -> list[Headers | None]:
    """`headers_of`, at a sixth of the cost. The records are of one type."""
    found: list[Headers | None] = []
    remaining = map(type(records[0]).headers, records) if records else ()
    while len(found) < len(records):
        try:
            found.extend(remaining)
        except (SystemError, UnicodeDecodeError):
            found.append(_repair_headers(records[len(found)]))
    return found


def _repair_headers(message: Any) -> Headers:
    """confluent-kafka has cached a list with a null pointer for the bad name, and to touch that is to crash.

    The collector's view of a tuple skips null pointers, so it can tell the sound headers from the rest.
    """
    sound = []
    with suppress(SystemError, UnicodeDecodeError):
        sound = [header for header in _call_headers(message) if len(gc.get_referents(header)) == 2]
    message.set_headers(sound)
    return sound
