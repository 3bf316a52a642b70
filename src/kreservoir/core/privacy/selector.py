"""Selectors: the places in a record that a mask or an erasure rule names.

A selector is written like a source, such as `value:user.email`. A source reads one field, but a selector must
miss none. So it ignores letter case, looks through arrays, and takes `*` for any name and `..` for any depth.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal
from unicodedata import normalize

from kreservoir.core.fields import notation
from kreservoir.core.fields.notation import EVERY_ELEMENT, Step, Wildcard
from kreservoir.core.fields.source import Source

Part = Literal["key", "value", "header"]
Path = tuple[Step, ...]
Paths = frozenset[Path]
"""The steps that some paths have left while a document is walked. An empty path has reached its field."""

_MANY_MARKS = re.compile(r"([^\w\0-\x7f]{30})")


@dataclass(frozen=True)
class Selector:
    """`str(selector)` gives the selector's canonical form."""

    part: Part
    path: Path = ()
    """The path is empty for a whole key or value. A header's name is a path of one step."""
    optional: bool = False
    """Whether the selector ends with `?`, which says that records may lack the field."""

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

    @cached_property
    def folded_path(self) -> Path:
        return tuple(fold_case(step) if isinstance(step, str) else step for step in self.path)

    def covers(self, other: "Selector") -> bool:
        """Return whether this selector selects everything that `other` does, or a field that contains it."""
        return self.part == other.part and () in self._remaining_below(other)

    def lies_within(self, other: "Selector") -> bool:
        """Return whether this names a place below `other`. A `..` does not count, as it may be anywhere."""
        below = self._remaining_below(other) if self.part == other.part else ()
        return any(path and (path[0] is not Wildcard.DEPTH or not other.path) for path in below)

    def _remaining_below(self, other: "Selector") -> Paths:
        paths = frozenset([self.folded_path])
        for step in other.folded_path:
            if () in paths:
                break
            if step is Wildcard.DEPTH:
                paths = frozenset(path for path in paths if path[0] is Wildcard.DEPTH)
            else:
                paths = advance(paths, step)
        return paths


def parse_selectors(texts: Iterable[str]) -> list[Selector]:
    return [Selector.parse(text) for text in texts]


def is_covered(place: Selector | None, masks: Iterable[str]) -> bool:
    return place is not None and any(mask.covers(place) for mask in parse_selectors(masks))


def fold_case(name: str) -> str:
    if name.isascii():
        return name.lower()
    # Normalizing a run of combining marks takes quadratic time, so a run longer than any word has is split.
    return "".join([normalize("NFC", piece) for piece in _MANY_MARKS.split(name)]).casefold()


def paths_into(part: str, selectors: Iterable[Selector]) -> Paths:
    return frozenset(selector.folded_path for selector in selectors if selector.part == part)


def advance(paths: Paths, step: Step) -> Paths:
    """Return what remains of the paths after one step: a member's case-folded name, or an array index."""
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
    return paths if below == paths else frozenset(below)  # The elements of a long array then share one set.
