"""What the registry hands to a format's module, and what it gets back."""

from collections.abc import Callable, Mapping
from typing import NamedTuple


class Schema(NamedTuple):
    text: str
    references: Mapping[str, "Schema"]
    as_registered: Callable[[], str] | None = None
    """Fetches its text in the form in which it was registered, where `text` may be in another."""


class Body(NamedTuple):
    """What follows a schema's id, and what else the record says of it."""

    data: bytes
    message: str | None = None
    """The Protobuf message's name, from a header."""
    is_json: bool = False
    """Avro in its JSON encoding."""
    exactly: bool = False
    """A field that the schema lacks makes it unreadable."""


class Read(NamedTuple):
    json: bytes
    guessed: bool = False
    """It fits several of the schema's types, and this is the likeliest."""
    corrected: bool = False
    """Release 1 read it otherwise, or not at all."""


Reader = Callable[[Body], Read]
"""It raises anything at all if the body does not fit the schema."""
