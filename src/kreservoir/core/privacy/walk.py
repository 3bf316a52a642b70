"""Walking JSON as text, so that an edit leaves every other byte as it was and no repeated name is missed.

The walk sees through the wrappers that hide a field from its path: JSON held in a string, Kafka Connect's
`{"schema": ..., "payload": ...}`, and the two images of a row in a Debezium event.
"""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from kreservoir.core.fields import document
from kreservoir.core.privacy.selector import Paths, advance, fold_case

MAX_DEPTH = 2 * document.MAX_DEPTH
"""Of a document and those in its strings together. What lies deeper is treated as a match."""
STRING_DEPTH = 20
"""What a step into a string counts for."""

_SEPARATORS = re.compile(r"[ \t\r\n,:]*")
_OPENING = re.compile(r'[\s\ufeff]*[{\["]')
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+(?P<closed>")?|[{}\[\],:]|[^\s{}\[\],:"]+', re.DOTALL)
_CUT_ESCAPE = re.compile(rb"(?:\\u[dD][89abAB]\w\w)?(?:\\u\w{0,3})?\Z")
_read = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode
DEBEZIUM_OTHER_IMAGE = {"before": "after", "after": "before"}


class Child(NamedTuple):
    """A member is `text[opening:stop]` and its value is `text[start:stop]`. An element has an index."""

    name: str | int
    opening: int
    start: int
    stop: int


class Container:
    """An object or an array. `text` is strict JSON with no white space around it."""

    def __init__(self, text: str) -> None:
        self.children: list[Child] = []
        position = _skip(text, 1)
        while text[position] not in "}]":
            name, start = len(self.children), position
            if text[0] == "{":
                name, start = _read(text, position)
                start = _skip(text, start)
            stop = _read(text, start)[1]
            self.children.append(Child(name, position, start, stop))
            position = _skip(text, stop)
        names = {child.name for child in self.children}
        self.is_envelope = names == {"schema", "payload"}
        self._is_change = names >= {"before", "after"}

    def below(self, paths: Paths, child: Child, *, both_images: bool = True) -> Paths:
        if not paths:
            return paths
        name = child.name
        below = advance(paths, fold_case(name) if isinstance(name, str) else name)
        if self.is_envelope and name == "payload":
            return below | paths
        if self._is_change and both_images and name in DEBEZIUM_OTHER_IMAGE:
            return below | advance(paths, DEBEZIUM_OTHER_IMAGE[name])
        return below


parse_container = lru_cache(maxsize=8)(Container)
"""The masks, the orders and the trial walk one record after each other."""


def json_text(payload: bytes) -> str | None:
    """A payload to walk. None unless it is strict JSON."""
    return payload.decode().strip() if document.is_json(payload) else None


def unquote(text: str) -> str:
    """What a JSON string spells."""
    spelled: str = _read(text)[0] if "\\" in text else text[1:-1]
    return spelled


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def looks_like_json(held: str) -> bool:
    return _OPENING.match(held) is not None


def nested_document(held: str) -> str | None:
    """The document that a string holds, if it holds one."""
    return json_text(as_bytes(held)) if looks_like_json(held) else None


def unwrap(text: str) -> str:
    """Return the document inside a JSON string or a Kafka Connect envelope, or else the text itself."""
    if text[0] == '"' and (nested := nested_document(unquote(text))):
        return unwrap(nested)
    if text[0] == "{" and (container := parse_container(text)).is_envelope:
        return next(unwrap(text[it.start : it.stop]) for it in container.children if it.name == "payload")
    return text


def may_contain(text: str, paths: Paths, *, as_member: bool = True) -> bool:
    """Whether text that cannot be parsed may have a field at one of the paths."""
    folded, after = fold_case(text), r"""[\\"']{0,16}\s{0,16}[:=]""" * as_member
    return any(re.search(re.escape(name) + after, folded) for name in _last_names(paths))


def drops_repeated_name(payload: bytes, its_document: bytes, paths: Paths) -> bool:
    """Logfmt may repeat a name, and its document has only the last."""
    before, after = (fold_case(each.decode(errors="replace")) for each in (payload, its_document))
    return any(before.count(name) > after.count(name) for name in _last_names(paths))


def _last_names(paths: Paths) -> list[str]:
    return [name for path in paths for name in [step for step in path if isinstance(step, str)][-1:]]


def scalar(text: str) -> bytes | None:
    """A field as it would be a reservoir's key, so that 42, "42" and the Kafka key 42 are one value."""
    return as_bytes(unquote(text)) if text[0] == '"' else document.text_of(text.encode())


def find(text: str, paths: Paths, depth: int = 0) -> Iterator[str | None]:
    """The fields at the paths. None stands for a place where one may be, but which cannot be read."""
    if () in paths:
        yield text
        paths -= {()}
    if not paths:
        return
    if depth > MAX_DEPTH:
        yield None
    elif text[0] in "{[":
        container = parse_container(text)
        for child in container.children:
            yield from find(text[child.start : child.stop], container.below(paths, child), depth + 1)
    elif text[0] == '"' and looks_like_json(held := unquote(text)):
        if (nested := nested_document(held)) is not None:
            yield from find(nested, paths, depth + STRING_DEPTH)
        elif may_contain(held, paths):
            yield None


def scalars(text: str) -> Iterator[bytes]:
    """Every string and number in a field."""
    if text[0] in "{[":
        for child in parse_container(text).children:
            yield from scalars(text[child.start : child.stop])
    elif text not in ("true", "false") and (found := scalar(text)):
        yield found


def splice(text: str, edits: Sequence[tuple[int, int, str]]) -> str:
    """With each span replaced. They are in order."""
    pieces, position = [], 0
    for start, stop, replacement in edits:
        pieces += [text[position:start], replacement]
        position = stop
    return "".join(pieces) + text[position:]


def close_truncated(beginning: bytes, *, with_cut_string: bool) -> bytes:
    """JSON that was cut, closed again after its last whole value. Anything else comes back as it is."""
    closers = b""
    result, previous = (len(beginning), b""), b""
    for token in _TOKEN.finditer(beginning):
        first = token[0][:1]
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
            if with_cut_string and not is_name:
                cut = _CUT_ESCAPE.search(beginning, max(token.start(), token.end() - 12), token.end())
                result = cut.start() if cut else token.end(), b'"' + closers
            break
        elif first not in b",:" and not is_name and (token["closed"] or token.end() < len(beginning)):
            result = token.end(), closers
        previous = first
    whole = beginning[: result[0]] + result[1]
    return whole if document.is_json(whole) else beginning


def _skip(text: str, position: int) -> int:
    return _SEPARATORS.match(text, position).end()  # type: ignore[union-attr]
