"""Selectors: the places in a record that a mask or an order names.

A source reads one field. A selector must miss none, so it matches generously: names in any letter case,
through arrays, `*` for any one name and `..` for any depth. Otherwise the two are spelled alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal
from unicodedata import normalize

from kreservoir.core.fields import notation
from kreservoir.core.fields.notation import EVERY_ELEMENT, Step, Wildcard
from kreservoir.core.fields.source import Source

Path = tuple[Step, ...]
Paths = frozenset[Path]
"""What is left of some paths on the way down a document. The empty path has arrived."""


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
        with notation.parsing(text, "source"):
            return replace(cls._parse(text.strip().removesuffix("?")), optional=text.strip().endswith("?"))

    @classmethod
    def _parse(cls, text: str) -> "Selector":
        part, colon, rest = text.partition(":")
        rest = rest.strip()
        match part:
            case "key" | "value" if not colon:
                return cls(part)
            case "key" | "value" if rest:
                return cls(part, notation.parse_path(rest))
            case "header" if rest:
                return cls(part, (Wildcard.NAME if rest == "*" else notation.parse_name(rest),))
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
            return notation.format_header(name) + "?" * self.optional
        return notation.format_path(self.part, self.path) + "?" * self.optional

    @property
    def folded_path(self) -> Path:
        return tuple(fold_case(step) if isinstance(step, str) else step for step in self.path)

    def covers(self, other: "Selector") -> bool:
        """Whether all that `other` selects is selected by this too, or lies within what is."""
        return self.part == other.part and () in self._after(other)

    def lies_within(self, other: "Selector") -> bool:
        """Whether this spells out a place below `other`. A `..` does not count, as it may be anywhere."""
        below = self._after(other) if self.part == other.part else ()
        return any(path and (path[0] is not Wildcard.DEPTH or not other.path) for path in below)

    def _after(self, other: "Selector") -> Paths:
        paths = frozenset([self.folded_path])
        for step in other.folded_path:
            if () in paths:
                break
            if step is Wildcard.DEPTH:
                paths = frozenset(path for path in paths if path[0] is Wildcard.DEPTH)
            else:
                paths = advance(paths, step)
        return paths


def fold_case(name: str) -> str:
    return name.lower() if name.isascii() else normalize("NFC", name).casefold()


def paths_into(part: str, selectors: Iterable[Selector]) -> Paths:
    return frozenset(selector.folded_path for selector in selectors if selector.part == part)


def advance(paths: Paths, step: Step) -> Paths:
    """The paths as they go on below a member, whose name is folded, or below an element."""
    is_long = isinstance(step, str) and len(step) > 100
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
    return frozenset(below)
