"""Pages of items, and the cursors that lead from one to the next. The server keeps nothing between them."""

import base64
from collections.abc import Iterable
from itertools import islice
from typing import IO, Annotated, Self

import msgspec

from kreservoir.core.log import Key
from kreservoir.edges.web.limits import PAGE_BYTES, Refusal

_Int64 = Annotated[int, msgspec.Meta(gt=-(2**63), lt=2**63 - 1)]


class Cursor(msgspec.Struct, frozen=True, array_like=True):
    """Go on after this key and window start, and pass over so many items."""

    after: tuple[Key, _Int64] | None = None
    skip: Annotated[int, msgspec.Meta(ge=0, lt=2**40)] = 0

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        try:
            return msgspec.msgpack.decode(base64.urlsafe_b64decode(text + "=="), type=cls)
        except (ValueError, RecursionError):
            raise Refusal(
                "the cursor is not the `next` of a page; leave it out to start again", "cursor"
            ) from None

    def __str__(self) -> str:
        return base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode().rstrip("=")


def write_page(items: Iterable[tuple[Cursor, bytes | None]], limit: int, out: IO[bytes]) -> None:
    """Each item comes with the cursor that leads to it. None in its place ends the page there."""
    following = None
    out.write(b'{"items":[')
    for count, (cursor, item) in enumerate(items):
        if item is None or count == limit or (count and out.tell() + len(item) > PAGE_BYTES):
            following = str(cursor)
            break
        out.write(b"," * bool(count))
        out.write(item)
    out.write(b'],"next":%b}' % msgspec.json.encode(following))


def numbered(items: Iterable[object], start: Cursor) -> Iterable[tuple[Cursor, bytes]]:
    """For `write_page`: all the items that follow `start.after`, less those that `start` skips."""
    for place, item in islice(enumerate(items), start.skip, None):
        yield Cursor(start.after, place), msgspec.json.encode(item)
