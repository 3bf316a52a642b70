"""Selectors: the places in a record that a mask or an erasure rule names.

A selector is written like a source, such as `value:user.email`. A source reads one field, but a selector must
miss none. So it ignores letter case, looks through arrays, and takes `*` for any name and `..` for any depth.
Except in `--keep`, it also matches the flattened names that `paths.py` describes.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal
from unicodedata import normalize

from kreservoir.core.fields import notation
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy.paths import Path, Paths, advance, advance_by_name, unflatten

Part = Literal["key", "value", "header"]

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

    @cached_property
    def nested_path(self) -> Path:
        """The folded path, with each flattened name taken apart. A header's name is never flattened."""
        return self.folded_path if self.part == "header" else unflatten(self.folded_path)

    def paths(self, *, flattened: bool = True) -> Paths:
        return frozenset([self.folded_path, self.nested_path if flattened else self.folded_path])

    def covers(self, other: "Selector", *, flattened: bool = False) -> bool:
        """Return whether this selector selects everything that `other` does, or a field that contains it.

        Which keys are hashed, and which changes of a sampler's masks were accepted, are worked out again
        from its stored settings. Those answers must never change, so they do not use `flattened`.
        """
        return self.part == other.part and () in self._remaining_below(other, flattened)

    def overlaps(self, other: "Selector", *, flattened: bool = False) -> bool:
        """Return whether this covers `other`, or names a place in it. A `..` alone names no such place."""
        below = self._remaining_below(other, flattened) if self.part == other.part else ()
        return any(path[:1] != (Wildcard.DEPTH,) or not other.path for path in below)

    def _remaining_below(self, other: "Selector", flattened: bool) -> Paths:
        paths = self.paths(flattened=flattened)
        by_name = advance_by_name if flattened and self.part != "header" else advance
        for step in other.folded_path:
            if () in paths or not paths:
                break
            if step is Wildcard.DEPTH:
                paths = frozenset(path for path in paths if path[0] is Wildcard.DEPTH)
            else:
                paths = by_name(paths, step) if isinstance(step, str) else advance(paths, step)
        return paths


def parse_selectors(texts: Iterable[str]) -> list[Selector]:
    return [Selector.parse(text) for text in texts]


def is_covered(place: Selector | None, masks: Iterable[str], *, flattened: bool = False) -> bool:
    return place is not None and any(
        mask.covers(place, flattened=flattened) for mask in parse_selectors(masks)
    )


def fold_case(name: str) -> str:
    if name.isascii():
        return name.lower()
    # Normalizing a run of combining marks takes quadratic time, so a run longer than any word has is split.
    return "".join([normalize("NFC", piece) for piece in _MANY_MARKS.split(name)]).casefold()


def paths_into(part: str, selectors: Iterable[Selector], *, flattened: bool = True) -> Paths:
    return frozenset().union(*(it.paths(flattened=flattened) for it in selectors if it.part == part))
