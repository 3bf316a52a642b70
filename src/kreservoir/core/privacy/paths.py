"""Following the paths of masks and erasure rules through a document, one name or index at a time.

A name may be *flattened*, which means that it spells several steps of a path.
Log shippers, OpenTelemetry and Kafka Connect's Flatten turn `{"user":{"email":…}}` into `{"user.email":…}`.
A mask matches such a name if it matches any nesting that could have been flattened to it:

    the name            is read as
    user.email          user, then email. So is user[email].
    users.0.email       users, then the index 0 or the name "0", then email. So is users[0].email.
    user_email          user, then email, but only by a path that spells out both. Otherwise `..id` would
                        match order_id. So is user__email.

All names here are case-folded.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile

from kreservoir.core.fields.notation import EVERY_ELEMENT, Step, Wildcard

Path = tuple[Step, ...]
Paths = frozenset[Path]
"""The steps that some paths have left while a document is walked. An empty path has reached its field."""

SEPARATORS = ".[]"
_PIECE = re.compile(f"[^{re.escape(SEPARATORS)}]+")
_INDEX = re.compile(r"[0-9]{1,9}")
MAX_CACHED_NAME_CHARS = 100


def steps_of(name: str) -> list[str | int]:
    return [int(piece) if _INDEX.fullmatch(piece) else piece for piece in _pieces(name)]


def unflatten(path: Path) -> Path:
    """Return the path that leads to the same field in nested data."""
    return tuple(each for step in path for each in (steps_of(step) if isinstance(step, str) else [step]))


def advance(paths: Paths, step: Step) -> Paths:
    """Return what remains of the paths after one step: a name that is taken whole, or an array index."""
    is_long = isinstance(step, str) and len(step) > MAX_CACHED_NAME_CHARS
    return _advance.__wrapped__(paths, step) if is_long else _advance(paths, step)


@lru_cache(maxsize=4096)
def _advance(paths: Paths, step: Step) -> Paths:
    below = set()
    for path in paths:
        rest = path
        if not path or path[0] is Wildcard.DEPTH:
            below.add(path)
            if not (rest := path[1:]):
                continue
        if isinstance(rest[0], int):
            if isinstance(step, int) and rest[0] in (step, EVERY_ELEMENT):
                below.add(rest[1:])
        elif isinstance(step, int):
            below.add(path)
        elif rest[0] in (step, Wildcard.NAME):
            below.add(rest[1:])
    return paths if below == paths else frozenset(below)  # The elements of a long array then share one set.


def advance_by_name(paths: Paths, name: str, *, exactly: bool = False) -> Paths:
    """Return what remains of the paths after a member's name, which may be flattened.

    The path `user` reaches `user.age`, which is a part of its field. With `exactly` it does not, because
    that part is not the field's value. It still reaches `user.0`, since an array's value is any element.
    """
    if name.isalpha():
        return advance(paths, name)
    below = paths
    waiting: Paths = frozenset()
    for piece in _pieces(name):
        if not (current := below | waiting):
            break
        is_index = _INDEX.fullmatch(piece)
        if exactly and () in current:
            exactly = not is_index
            current = current - {()} if exactly else current
        below = advance(current, piece)
        if is_index:
            below |= advance(current, int(piece))
        if "_" in piece:
            below = below.union(_after_joined_names(current, piece))
        # A `*` stands for one name, and that name may have dots of its own, as an email address has.
        waiting = frozenset([path for path in current if path[:1] == (Wildcard.NAME,)])
    return below | advance(paths, name)


def _after_joined_names(paths: Paths, piece: str) -> Iterator[Path]:
    for path in paths:
        rest = path[1:] if path[:1] == (Wildcard.DEPTH,) else path
        if rest and piece.startswith(f"{rest[0]}_"):
            names = list(map(str, takewhile(lambda step: isinstance(step, str), rest)))
            for count in range(2, len(names) + 1):
                if piece in ("_".join(names[:count]), "__".join(names[:count])):
                    yield rest[count:]


def _pieces(name: str) -> list[str]:
    return _PIECE.findall(name) or [name]
