"""Walking JSON as text, so that an edit leaves every other byte as it was and no repeated name is missed.

The walk sees through what hides a field from its path: a flattened name, JSON held in a string, Kafka
Connect's `{"schema": ..., "payload": ...}`, and the two images of a row in a Debezium event.

A function that takes a `Budget` raises `OverBudgetError` when that runs out.
"""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from kreservoir.core.fields import document
from kreservoir.core.fields.budget import Budget, OverBudgetError
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.privacy import embedded
from kreservoir.core.privacy.paths import (
    MAX_CACHED_NAME_CHARS,
    SEPARATORS,
    Paths,
    advance,
    advance_by_name,
    steps_of,
)
from kreservoir.core.privacy.selector import fold_case

Purpose = Literal["mask", "rule", "keep"]
"""What a path is for. Whatever `--keep` matches is published, so it matches the least."""

MAX_DEPTH = 2 * document.MAX_DEPTH
"""The limit on nesting, counting JSON inside strings too. Anything deeper is treated as a match."""
STRING_DEPTH = 20
"""The levels of nesting that one step into a string counts as."""

_MAX_CACHED_CHARS = 1 << 16
_MAX_TRUNCATED_TOKENS = 1_000_000
_SEPARATORS = re.compile(r"[ \t\r\n,:]*")
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+(?P<closed>")?|[{}\[\],:]|[^\s{}\[\],:"]+', re.DOTALL)
_HALF_ESCAPE = re.compile(rb"(?:\\u[dD][89abAB]\w\w)?(?:\\u\w{0,3})?\Z")
_decode_at = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode
DEBEZIUM_OTHER_IMAGE = {"before": "after", "after": "before"}
DEBEZIUM_IMAGES = tuple(DEBEZIUM_OTHER_IMAGE)
_IMAGE_OF_NAME = re.compile(rf"({'|'.join(DEBEZIUM_IMAGES)})(\Z|[._])")
_STEPS_WITH_SEVERAL_MATCHES = {*Wildcard, *DEBEZIUM_OTHER_IMAGE}
"""The steps of a path that can match more than one member of an object."""


class Child(NamedTuple):
    """A member is `text[opening:stop]` and its value is `text[start:stop]`. An element has an index."""

    name: str | int
    opening: int
    start: int
    stop: int


class Container:
    """An object or an array. `text` is strict JSON with no white space around it."""

    def __init__(self, text: str, max_children: float = _MAX_CACHED_CHARS) -> None:
        self.children: list[Child] = []
        position, is_long = _skip_separators(text, 1), len(text) > _MAX_CACHED_CHARS
        while text[position] not in "}]":
            name, start = len(self.children), position
            if name > max_children:
                raise OverBudgetError
            if text[0] == "{":
                name, start = _decode_at(text, position)
                start = _skip_separators(text, start)
            stop = document.end_of_container(text, start) if is_long and text[start] in "{[" else None
            stop = stop or _decode_at(text, start)[1]
            self.children.append(Child(name, position, start, stop))
            position = _skip_separators(text, stop)
        names = {child.name for child in self.children}
        self.is_envelope = names == {"schema", "payload"}
        joined = " ".join(names) if text[0] == "{" else ""  # type: ignore[arg-type]
        self._other_images = _other_images(names) if "before" in joined and "after" in joined else {}
        # Following a path into the children takes a step for each, and for each part of a flattened name.
        self.steps = len(self.children) + sum(map(joined.count, SEPARATORS))

    def below(self, paths: Paths, child: Child, purpose: Purpose = "mask") -> Paths:
        """Return what remains of the paths inside a child."""
        if not paths:
            return paths
        if isinstance(name := child.name, int):
            return advance(paths, name)
        below = (_below_name if len(name) > MAX_CACHED_NAME_CHARS else _cached_below_name)(
            paths, name, purpose
        )
        if name in self._other_images and purpose != "keep":
            return below | _below_name(paths, self._other_images[name], purpose)
        return below | paths if self.is_envelope and name == "payload" else below


def _below_name(paths: Paths, name: str, purpose: Purpose) -> Paths:
    if purpose == "keep":
        return advance(paths, fold_case(name))
    return advance_by_name(paths, fold_case(name), exactly=purpose == "rule")


def _other_images(names: set[str | int]) -> dict[str, str]:
    """If these are the members of a Debezium event, return the name that each has in the other image."""
    matches = filter(None, map(_IMAGE_OF_NAME.match, map(str, names)))
    # Names such as before_tax and after_tax occur anywhere, so those count only beside Debezium's `op`.
    images = {it.string: it[1] for it in matches if it[2] != "_" or "op" in names}
    if len(set(images.values())) < 2:
        return {}
    return {name: DEBEZIUM_OTHER_IMAGE[image] + name[len(image) :] for name, image in images.items()}


_cached_below_name = lru_cache(maxsize=4096)(_below_name)
_cached_container = lru_cache(maxsize=8)(Container)
"""This is cached because the mask check, the erasure rules and the masks walk the same record in turn."""


def parse_container(text: str, budget: Budget) -> Container:
    budget.spend(1, len(text))
    container = _cached_container(text) if len(text) <= _MAX_CACHED_CHARS else Container(text, budget.steps)
    budget.spend(container.steps)
    return container


def json_text(payload: bytes) -> str | None:
    """Return the payload as text that can be walked, or None unless it is strict JSON."""
    return payload.decode().strip() if document.is_json(payload) else None


def unquote(text: str) -> str:
    content: str = _decode_at(text)[0] if "\\" in text else text[1:-1]
    return content


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def quote(string: str) -> str:
    return json.dumps(string, ensure_ascii=False).encode(errors="backslashreplace").decode()


def nested_document(string: str, budget: Budget) -> str | None:
    """Return the JSON that an unquoted string consists of, or None."""
    if not embedded.begins_like_json(string):
        return None
    budget.spend(2, len(string))
    return json_text(as_bytes(string))


def drops_repeated_name(payload: bytes, as_json: bytes, paths: Paths) -> bool:
    """Logfmt may repeat a name, and the JSON that is made from it has only the last value."""
    before, after = (fold_case(data.decode(errors="replace")) for data in (payload, as_json))
    return any(before.count(name) > after.count(name) for name in embedded.last_names(paths))


def scalar(text: str, budget: Budget) -> bytes | None:
    """Return a field in the form of a reservoir's key, so that 42, "42" and the Kafka key 42 are equal."""
    if text[0] in "{[":  # Making it compact visits every value in it.
        budget.spend(sum(map(text.count, ",{[")), len(text))
    return as_bytes(unquote(text)) if text[0] == '"' else document.text_of(text.encode())


def find(
    text: str, paths: Paths, budget: Budget, purpose: Purpose = "mask", depth: int = 0
) -> Iterator[str | None]:
    """Yield the fields at the paths, and None for each unreadable place that may contain such a field."""
    if () in paths:
        yield text
        paths -= {()}
    if not paths:
        return
    if depth > MAX_DEPTH:
        yield None
    elif text[0] in "{[":
        container = parse_container(text, budget)
        for child in container.children:
            if below := container.below(paths, child, purpose):
                yield from find(text[child.start : child.stop], below, budget, purpose, depth + 1)
    elif text[0] == '"':
        string, depth = unquote(text), depth + STRING_DEPTH
        if (nested := nested_document(string, budget)) is not None:
            yield from find(nested, paths, budget, purpose, depth)
        elif purpose != "keep" and embedded.may_hold_fields(string, paths):
            documents = embedded.documents(string, budget)
            for each in documents:
                below = each.paths(paths, exactly=purpose == "rule")
                yield from find(string[each.start : each.stop], below, budget, purpose, depth)
            for value in embedded.mentioned_values(string, documents, paths, budget):
                yield None if value is None else quote(value)


def may_have_lost_field(text: str, paths: Paths, budget: Budget) -> bool:
    """Return whether the part that truncation removed may have held another field that the paths match.

    `text` is the result of `close_truncated`, in which only the last child of each container can be cut.
    """
    while paths and text[0] in "{[":
        if text[0] == "[" or any(not path or path[0] in _STEPS_WITH_SEVERAL_MATCHES for path in paths):
            return True
        container = parse_container(text, budget)
        if not container.children:
            return True
        for child in container.children:  # A flattened array has no end, so another element may follow.
            if container.below(paths, child) and int in map(type, steps_of(str(child.name))):
                return True
        last = container.children[-1]
        text, paths = text[last.start : last.stop], container.below(paths, last, "rule")
    return False


def scalars(text: str, budget: Budget, visited: set[str]) -> Iterator[bytes]:
    """Yield every string and number in a field, except from the arrays that were `visited` before."""
    pending = [text]  # Recursion would pass each value up through every level above it.
    while pending:
        if (text := pending.pop()) in visited:
            continue
        if text[0] == "[":
            visited.add(text)
        if text[0] in "{[":
            pending += [text[it.start : it.stop] for it in reversed(parse_container(text, budget).children)]
        elif text not in ("true", "false") and (found := scalar(text, budget)):
            yield found


def splice(text: str, edits: Sequence[tuple[int, int, str]]) -> str:
    """Apply edits of the form (start, stop, replacement), which must be in ascending order."""
    pieces, position = [], 0
    for start, stop, replacement in edits:
        pieces += [text[position:start], replacement]
        position = stop
    return "".join(pieces) + text[position:]


def close_truncated(beginning: bytes, *, keep_last_string: bool) -> bytes:
    """Make truncated JSON valid by closing it after its last whole value. Return other input unchanged.

    With `keep_last_string`, a truncated string value is closed too, and not dropped.
    """
    closers = b""
    result, previous = (len(beginning), b""), b""
    for count, token in enumerate(_TOKEN.finditer(beginning)):
        first = token[0][:1]
        if count > _MAX_TRUNCATED_TOKENS:
            return beginning
        if not (previous or first in b'{["') or len(closers) > document.MAX_DEPTH:
            return beginning
        is_name = closers[:1] == b"}" and previous in b"{,"
        if first in b"{[":
            closers = (b"}" if first == b"{" else b"]") + closers
            result = token.end(), closers
        elif first in b"}]":
            closers = closers[1:]
            result = token.end(), closers
        elif first == b'"' and not token["closed"]:
            if keep_last_string and not is_name:
                escape = _HALF_ESCAPE.search(beginning, max(token.start(), token.end() - 12), token.end())
                result = escape.start() if escape else token.end(), b'"' + closers
            break
        elif first not in b",:" and not is_name and (token["closed"] or token.end() < len(beginning)):
            result = token.end(), closers
        previous = first
    whole = beginning[: result[0]] + result[1]
    return whole if document.is_json(whole) else beginning


def _skip_separators(text: str, position: int) -> int:
    return _SEPARATORS.match(text, position).end()  # type: ignore[union-attr]
