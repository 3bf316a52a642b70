"""Selectors: the places in a record that a mask or an order names.

A source reads one field. A selector must miss none, so it matches generously: names in any letter case,
through arrays, `*` for any one name and `..` for any depth. Otherwise the two are spelled alike.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from typing import Literal
from unicodedata import normalize

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.document import MAX_DEPTH
from kreservoir.core.fields.source import EVERY, QUOTED, Source, quote, unquote


class Wild(Enum):
    NAME = "*"
    DEPTH = ".."
    """Always followed by a name or by `NAME`."""


Step = str | int | Wild
Path = tuple[Step, ...]
Paths = frozenset[Path]
"""What is left of some paths on the way down a document. The empty path has arrived."""

_STEP = re.compile(
    rf'(?P<dots>\.\.?)(?:(?P<quoted>{QUOTED})|(?P<bare>[^.\[\]"]+))|\[(?P<index>[0-9]{{1,9}}|\*)\]'
)
_PLAIN_NAME = re.compile(r"[\w@#/:+-][\w@#/:+$-]*|\$[\w$]+")
_PLAIN_HEADER = re.compile(r"[\w@#/:+$.-]+")


@dataclass(frozen=True, slots=True)
class Selector:
    """`str(selector)` is its one canonical spelling."""

    part: Literal["key", "value", "header"]
    path: Path = ()
    """Empty for a key or a value as a whole. A header's name is a path of one step."""
    optional: bool = False
    """Written with a trailing `?`: it is no mistake if the first records lack it."""

    @classmethod
    def parse(cls, text: str) -> "Selector":
        try:
            text.encode()
            return replace(cls._parse(text.strip().removesuffix("?")), optional=text.strip().endswith("?"))
        except UnicodeEncodeError:
            raise BadSettings(f"{text!r} is not a source: it is not valid UTF-8") from None
        except ValueError as error:
            raise BadSettings(f"{text!r} is not a source: {error}") from None

    @classmethod
    def _parse(cls, text: str) -> "Selector":
        part, colon, rest = text.partition(":")
        rest = rest.strip()
        match part:
            case "key" | "value" if not colon:
                return cls(part)
            case "key" | "value" if rest:
                return cls(part, _parse_path(rest))
            case "header" if rest:
                return cls(part, (unquote(rest) if rest.startswith('"') else _bare(rest),))
        if Source.parse(text).part == "topic":  # Any other mistake gets the advice that sources give.
            raise ValueError("a sampled record is identified by its topic, so that cannot be masked")
        raise ValueError("use key, value, header:NAME, value:PATH or key:PATH, or else --redact-pattern")

    @classmethod
    def of(cls, source: Source) -> "Selector | None":
        """None for a source that no selector can name."""
        match source.part:
            case "header":
                return cls("header", (source.header,))
            case "key" | "value":
                return cls(source.part, source.path)
        return None

    def __str__(self) -> str:
        if self.part == "header" and isinstance(name := self.path[0], str):
            spelled = name if _PLAIN_HEADER.fullmatch(name) else quote(name)
        else:
            spelled = "".join(map(_spell_step, self.path))
            spelled = spelled if spelled.startswith("..") else spelled.removeprefix(".")
        return f"{self.part}{':' * bool(spelled)}{spelled}{'?' * self.optional}"

    @property
    def folded(self) -> Path:
        return tuple(fold(step) if isinstance(step, str) else step for step in self.path)

    def covers(self, other: "Selector") -> bool:
        """Whether all that `other` selects is selected by this too, or lies within what is."""
        return self.part == other.part and () in self._after(other)

    def lies_within(self, other: "Selector") -> bool:
        """Whether this spells out a place below `other`. A `..` does not count, as it may be anywhere."""
        below = self._after(other) if self.part == other.part else ()
        return any(path and (path[0] is not Wild.DEPTH or not other.path) for path in below)

    def _after(self, other: "Selector") -> Paths:
        paths = frozenset([self.folded])
        for step in other.folded:
            if () in paths:
                break
            if step is Wild.DEPTH:
                paths = frozenset(path for path in paths if path[0] is Wild.DEPTH)
            else:
                paths = advance(paths, step)
        return paths


def fold(name: str) -> str:
    return name.lower() if name.isascii() else normalize("NFC", name).casefold()


def paths_into(part: str, selectors: Iterable[Selector]) -> Paths:
    return frozenset(selector.folded for selector in selectors if selector.part == part)


def advance(paths: Paths, step: Step) -> Paths:
    """The paths as they go on below a member, whose name is folded, or below an element."""
    is_long = isinstance(step, str) and len(step) > 100
    return _advance.__wrapped__(paths, step) if is_long else _advance(paths, step)


@lru_cache(maxsize=4096)
def _advance(paths: Paths, step: Step) -> Paths:
    below = set()
    for path in paths:
        rest = path
        if not path or path[0] is Wild.DEPTH:
            below.add(path)
            if not (rest := path[1:]):
                continue
        if isinstance(rest[0], int):
            if isinstance(step, int) and rest[0] in (step, EVERY):
                below.add(rest[1:])
        elif isinstance(step, int):
            below.add(path)
        elif rest[0] in (step, Wild.NAME):
            below.add(rest[1:])
    return frozenset(below)


def _parse_path(text: str) -> Path:
    rest = text if text.startswith(("[", "..")) else f".{text}"
    steps: list[Step] = []
    while rest:
        step = _STEP.match(rest)
        if step is None or step["bare"] == "$":
            raise ValueError(
                f'a path looks like a.b[0]."name.with.dots", a.*.b or ..b, and {rest!r} does not'
            )
        if step["index"]:
            steps.append(EVERY if step["index"] == "*" else int(step["index"]))
        else:
            steps += [Wild.DEPTH] * (step["dots"] == "..")
            steps.append(unquote(step["quoted"]) if step["quoted"] else _bare(step["bare"]))
        rest = rest[step.end() :]
    if len(steps) > MAX_DEPTH:
        raise ValueError(f"a path has at most {MAX_DEPTH} steps")
    return tuple(steps)


def _bare(name: str) -> str | Wild:
    # Read as one name, a list such as `value:a,value:b` would match nothing, and so mask nothing.
    if "," in name or name != name.strip():
        raise ValueError(f"repeat the flag for several sources, or put the name {name!r} in double quotes")
    return Wild.NAME if name == "*" else name


def _spell_step(step: Step) -> str:
    if isinstance(step, Wild):
        return "." if step is Wild.DEPTH else ".*"
    if isinstance(step, int):
        return "[*]" if step == EVERY else f"[{step}]"
    return f".{step if _PLAIN_NAME.fullmatch(step) else quote(step)}"
