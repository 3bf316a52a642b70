"""The names of the fields that records have, for telling a user that a path is mistyped.

The names go into logs, so they must not reveal what a mask hides. Nothing below a masked field is listed. If
the sampler has masks, a name that may itself be data, as in a map by phone number, is listed as `*`.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import islice

from kreservoir.core.fields import document
from kreservoir.core.fields.budget import CHECK_STEPS, Budget, OverBudgetError, check_size
from kreservoir.core.fields.notation import EVERY_ELEMENT, Step, Wildcard
from kreservoir.core.privacy import embedded, walk
from kreservoir.core.privacy.patterns import Patterns
from kreservoir.core.privacy.selector import Part, Selector, parse_selectors, paths_into
from kreservoir.core.records import Headers
from kreservoir.core.sampler import Definition

_MAX_FIELDS = 2000
_MAX_LISTED = 40
_MAX_DEPTH = 13
_MAX_NAME_CHARS = 100
_ORDINARY_NAME = re.compile(r"(?!.*\d{4})[\w$@ ][\w$ .:/-]{0,60}")


class FieldNames:
    def __init__(self, definition: Definition, *, for_masks: bool = False) -> None:
        """With `for_masks`, paths are written as a mask needs them: `[*]` for an index, and no wrappers."""
        self._for_masks = for_masks
        self._has_masks = definition.has_masks
        self._masked = parse_selectors((*definition.redact, *definition.hash))
        self._patterns = Patterns(definition.redact_pattern)
        self._max_depth = _MAX_DEPTH
        if definition.has_masks and not for_masks:  # Names deep in a record are more likely to be data.
            self._max_depth = 1 if definition.keep else 4
        self._leaves: dict[Selector, None] = {}
        self._parts_in_envelopes: set[Part] = set()

    def add_headers(self, headers: Headers | None) -> None:
        self._add(Selector("header", (self._loggable(name),)) for name, _ in (headers or [])[:_MAX_FIELDS])

    def add_document(self, part: Part, json: bytes) -> None:
        """If the document is too large to walk, this adds only some of its fields, or none."""
        json, budget = json.strip(), Budget(CHECK_STEPS)
        masked = paths_into(part, self._masked)
        with suppress(OverBudgetError):
            check_size(json)
            if (
                self._for_masks
                and json[:1] == b"{"
                and walk.parse_container(json.decode(), budget).is_envelope
            ):
                self._parts_in_envelopes.add(part)
            # This is the text of each masked field, even in a Connect envelope or in Debezium's other image.
            hidden = set(walk.find(json.decode(), masked, budget)) if json and masked else set()
            leaves = document.leaves(json, lambda path, field: self._children(path, field, hidden, budget))
            self._add(Selector(part, tuple(map(self._loggable, path))) for path, _ in leaves)

    def __iter__(self) -> Iterator[Selector]:
        """Yield every field that has a name, including the objects and arrays that hold others."""
        paths = ((leaf.part, leaf.path[: n + 1]) for leaf in self._leaves for n in range(len(leaf.path)))
        return (Selector(part, path) for part, path in dict.fromkeys(paths) if isinstance(path[-1], str))

    def is_masked(self, field: Selector) -> bool:
        """An envelope's fields are listed without `payload`, but a mask may spell that out."""
        spellings = [field]
        if field.part in self._parts_in_envelopes:
            spellings.append(replace(field, path=("payload", *field.path)))
        return any(mask.covers(each, flattened=True) for mask in self._masked for each in spellings)

    def describe(self, part: str) -> str:
        """Return a sentence that lists what the records have in their keys, values or headers."""
        if names := [str(field) for field in self._leaves if field.part == part]:
            return f"They have {', '.join(names[:_MAX_LISTED])}{' and more' * (len(names) > _MAX_LISTED)}."
        return "They have no headers." if part == "header" else f"Their {part}s have no JSON fields."

    def _add(self, leaves: Iterable[Selector]) -> None:
        for leaf in leaves:
            if len(self._leaves) >= _MAX_FIELDS:
                break
            self._leaves[leaf] = None

    def _loggable(self, step: str | int) -> Step:
        if isinstance(step, int) or not self._has_masks:
            return step if isinstance(step, int) else step[:_MAX_NAME_CHARS]
        is_safe = _ORDINARY_NAME.fullmatch(step) and self._patterns.mask(step.encode()) == step.encode()
        return step if is_safe else Wildcard.NAME

    def _children(
        self, path: document.Path, field: bytes, hidden: set[str | None], budget: Budget
    ) -> document.Children:
        # Every name of a field's path is checked against the patterns, which costs more than walking does.
        budget.spend(4 * len(path), len(field) + sum(len(step) for step in path if isinstance(step, str)))
        is_below_data = bool(path) and self._loggable(path[-1]) is Wildcard.NAME
        if len(path) >= self._max_depth or is_below_data or (hidden and field.decode() in hidden):
            return ()
        if self._for_masks:
            return _children_for_masks(field.decode(), hidden, budget)
        if field.startswith(b"["):
            first = document.extract([field], [(0,)])[0,][0]
            return () if first is document.NULL else [(0, first)]
        return islice(document.object_members(path, field), _MAX_FIELDS)


def _children_for_masks(
    text: str, hidden: set[str | None], budget: Budget, wrappers: int = 0
) -> document.Children:
    """Yield the children that a mask sees: those inside wrappers, and every member of a repeated name."""
    if wrappers >= _MAX_DEPTH or text in hidden:
        return
    if text[0] == '"':
        string = walk.unquote(text)
        if nested := walk.nested_document(string, budget):
            yield from _children_for_masks(nested, hidden, budget, wrappers + 1)
        else:
            for start, stop, _ in embedded.documents(string, budget):
                yield from _children_for_masks(string[start:stop], hidden, budget, wrappers + 1)
    elif text[0] in "{[":
        container = walk.parse_container(text, budget)
        for name, _, start, stop in container.children[: _MAX_FIELDS if text[0] == "{" else 10]:
            if not container.is_envelope:
                yield EVERY_ELEMENT if isinstance(name, int) else name, text[start:stop].encode()
            elif name == "payload":
                yield from _children_for_masks(text[start:stop], hidden, budget, wrappers + 1)


def most_similar(wanted: Selector, fields: Iterable[Selector]) -> Selector | None:
    """Return the field whose name was most likely meant, or None if no name is close."""
    scores = {
        field: score + 0.1 * _similarity(str(wanted), str(field))
        for field in fields
        if (score := _name_similarity(last_name(wanted), last_name(field))) >= 0.75
    }
    return max(scores, key=scores.__getitem__, default=None)


def last_name(selector: Selector) -> str:
    return next((step for step in reversed(selector.nested_path) if isinstance(step, str)), "")


def _name_similarity(wanted: str, found: str) -> float:
    wanted, found = re.sub(r"[\W_]", "", wanted), re.sub(r"[\W_]", "", found)
    if wanted == found:
        return float(bool(wanted))
    if min(len(wanted), len(found)) >= 4 and (wanted in found or found in wanted):
        return max(0.75, _similarity(wanted, found))
    return 0.75 if len(wanted) > 2 and sorted(wanted) == sorted(found) else _similarity(wanted, found)


def _similarity(one: str, other: str) -> float:
    return SequenceMatcher(None, one, other).ratio()
