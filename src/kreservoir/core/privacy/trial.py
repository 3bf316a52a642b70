"""Trying the masks on the first records, since a mask that matches nothing publishes what it was to hide."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from difflib import SequenceMatcher

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.notation import EVERY, Wild
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.record import Content
from kreservoir.core.privacy import rules, walk
from kreservoir.core.privacy.keys import hashed_sources
from kreservoir.core.privacy.masks import Masked, Masks
from kreservoir.core.privacy.selector import Path, Selector, fold
from kreservoir.core.sampler.definition import Definition

log = logging.getLogger(__name__)

RECORDS = 1000
BYTES = 4 << 20
"""Fewer records are tried if they are large."""

_MAX_FIELDS = 2000
_MAX_LISTED = 40
# Any other name may be somebody's data, as in a map by e-mail address or phone number, and is never repeated.
_FIELD_NAME = re.compile(r"(?!.*\d{4})[\w$@ ][\w$ .:/-]{0,60}")


class Trial:
    """Each finding is logged once, and names fields but no value."""

    def __init__(self, definition: Definition, masks: Masks) -> None:
        self.holds_nothing: Callable[[], bool] = lambda: False
        """While this says so, a mistyped path raises `BadSettings`. A running sampler never stops for one."""
        self.warn: Callable[[str], None] = log.warning
        self.seen = 0
        self.open = masks.active
        """It wants more records."""
        self.example: Content | None = None
        """A record that the masks have changed, as they left it."""

        self._masks = masks
        given = (("--keep", definition.keep), ("--hash", definition.hash), ("--redact", definition.redact))
        self._named = [(flag, Selector.parse(text)) for flag, texts in given for text in texts]
        self._hiding = [selector for flag, selector in self._named if flag != "--keep"]
        self._required = [(flag, it) for flag, it in self._named if it.path and not it.optional]
        self.misses: Counter[str] = Counter({f"{flag} {it}": 0 for flag, it in self._required})
        """By mask, the sampled records that lacked its field. Optional ones are not counted."""
        self._unmatched = list(self._required)
        hashed = zip(definition.key_by, hashed_sources(definition), strict=True)
        self._plain_keys = [Source.parse(text) for text, is_hashed in hashed if not is_hashed]
        self._overlaps = [problem for problem, _ in rules.overlaps(definition)]
        self._fields: dict[Selector, None] = {}
        self._bytes = self._withheld = 0
        self._said: set[object] = set()

    def observe(self, records: Iterator[Content]) -> None:
        """Takes from the input's next records, decoded, as many as it wants."""
        for content in records:
            self._unmatched = [(flag, it) for flag, it in self._unmatched if not self._has(content, it)]
            for field in self._fields_of(content):
                if len(self._fields) < _MAX_FIELDS:
                    self._fields[field] = None
            masked = self._masks.apply(content)
            self._withheld += masked.withheld
            if self.example is None and masked.content != content and not masked.withheld:
                self.example = masked.content
            self._try_key(content, masked)
            self.seen, self._bytes = self.seen + 1, self._bytes + content.size
            if self.seen >= RECORDS or self._bytes >= BYTES:
                self.open = False
                break
        self._try_names()
        if not self.open:
            self.conclude()

    def conclude(self) -> None:
        """Warn now of the masks that have matched nothing, for input that has ended early."""
        for flag, selector in self._unmatched if self.seen else ():
            names = [str(field) for field in self._fields if field.part == selector.part]
            there = f"They have {', '.join(names[:_MAX_LISTED])}{' and more' * (len(names) > _MAX_LISTED)}."
            if not names and selector.part == "header":
                there = "They have no headers."
            elif not names:
                there = f"Their {selector.part}s have no JSON fields."
            if self._withheld:
                there += (
                    f" {self._withheld} could not be parsed, and such records are withheld. "
                    "For Avro or Protobuf, add --schema-registry; for text, use --redact-pattern."
                )
            self._say((flag, selector), f"{self._matches_none(flag, selector)}. {there}")

    def watch(self, content: Content) -> None:
        """For each record that enters a sample: a producer may rename a field at any time."""
        for flag, selector in self._required:
            if content.value is None or self._has(content, selector):
                continue
            self.misses[mask := f"{flag} {selector}"] += 1
            # Looking for its new name is slow, so that is done each time the count has doubled.
            if self.misses[mask].bit_count() == 1 and not self.open:
                similar = self._similar(flag, selector, list(self._fields_of(content)))
                if similar and similar not in self._fields:
                    self._say(
                        (flag, selector), f"{mask} matches nothing in a record that has {similar} instead."
                    )

    def _try_names(self) -> None:
        mistakes: dict[object, str] = {
            (flag, selector): f"{self._matches_none(flag, selector)}, but they have {similar}. "
            f"Use {_remedy(flag, similar)}, or mark the path as optional: '{selector}?'."
            for flag, selector in self._unmatched
            if (similar := self._similar(flag, selector, list(self._fields)))
        }
        mistakes |= {problem: problem for problem in self._overlaps}
        if mistakes and self.holds_nothing():
            raise BadSettings(" ".join(mistakes.values()))
        for subject, text in mistakes.items():
            self._say(subject, text)

        for flag, selector in self._named:
            if flag == "--keep" or selector.part == "header" or (flag, selector) in self._unmatched:
                continue
            name = _last_name(selector)
            for field in self._fields:
                if name and (field.part, _last_name(field)) == (selector.part, name) and self._is_bare(field):
                    self._say(
                        (name, "elsewhere"),
                        f"{flag} {selector} names one place, but the records have {field} too. "
                        f"{flag} {_anywhere(field)} masks that name wherever it is.",
                    )

    def _try_key(self, content: Content, masked: Masked) -> None:
        for source in self._plain_keys:
            key = source.text("", content.key, content.headers, content.value)
            # `match:` searches a value only after the patterns have masked it.
            if key and not source.pattern and self._reveals(key, masked):
                self._say(
                    source,
                    f"The reservoir's key, {source}, holds what is masked in the records, and every snapshot "
                    f"shows it. Start a new sampler with --hash {source}, or with another --key-by.",
                )

    def _reveals(self, key: bytes, masked: Masked) -> bool:
        return self._masks.without_copies(key, masked.hidden) != key or self._masks.text(key) != key

    def _has(self, content: Content, selector: Selector) -> bool:
        """A field that is null counts: its path is spelled right."""
        if selector.part == "header":
            return any(selector.covers(Selector("header", (name,))) for name, _ in content.headers or ())
        text = self._masks.document(selector.part, content.key if selector.part == "key" else content.value)
        return text is not None and any(walk.find(text, frozenset([selector.folded])))

    def _similar(self, flag: str, selector: Selector, fields: Sequence[Selector]) -> Selector | None:
        """The field that was most likely meant, of those that no other mask deals with."""
        others = [it for other, it in self._named if (other == "--keep") == (flag == "--keep")]
        wanted = _squeezed(selector)
        scores = {
            field: score + 0.1 * _likeness(str(selector), str(field))
            for field in fields
            if (score := _name_likeness(wanted, _squeezed(field))) >= 0.75
            and not any(it.covers(field) or it.lies_within(field) for it in others)
        }
        return max(scores, key=scores.__getitem__, default=None)

    def _fields_of(self, content: Content) -> Iterator[Selector]:
        for name, _ in content.headers or ():
            if self._is_name(name):
                yield Selector("header", (name,))
        for top, payload in ((Selector("key"), content.key), (Selector("value"), content.value)):
            if (text := self._masks.document(top.part, payload)) and self._is_bare(top):
                yield from (replace(top, path=path) for path in self._paths(top, text, 0))

    def _paths(self, at: Selector, text: str, depth: int) -> Iterator[Path]:
        """Names below a masked field are part of its secret, so the walk stops there."""
        if depth > 12:
            return
        if text[0] == '"' and (nested := walk.inner(walk.string(text))):
            yield from self._paths(at, nested, depth + 1)
        elif text[0] in "{[":
            container = walk.opened(text)
            for name, _, start, stop in container.children[: _MAX_FIELDS if text[0] == "{" else 10]:
                if isinstance(name, int):
                    if self._is_bare(below := replace(at, path=(*at.path, EVERY))):
                        yield from self._paths(below, text[start:stop], depth + 1)
                elif container.is_envelope and name == "payload":
                    yield from self._paths(at, text[start:stop], depth + 1)
                elif self._is_name(name) and not container.is_envelope:
                    below = replace(at, path=(*at.path, name))
                    yield below.path
                    if text[start] in '{["' and self._is_bare(below):
                        yield from self._paths(below, text[start:stop], depth + 1)

    def _is_name(self, name: str) -> bool:
        return bool(_FIELD_NAME.fullmatch(name)) and self._masks.text(name.encode()) == name.encode()

    def _is_bare(self, field: Selector) -> bool:
        return not any(it.covers(field) for it in self._hiding)

    def _matches_none(self, flag: str, selector: Selector) -> str:
        which = "nothing in the first record" if self.seen == 1 else f"none of the first {self.seen} records"
        return f"{flag} {selector} matches {which}"

    def _say(self, subject: object, text: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self.warn(text)


def _last_name(selector: Selector) -> str:
    return fold(next((step for step in reversed(selector.path) if isinstance(step, str)), ""))


def _squeezed(selector: Selector) -> str:
    return re.sub(r"[\W_]", "", _last_name(selector))


def _name_likeness(wanted: str, found: str) -> float:
    if wanted == found:
        return float(bool(wanted))
    if min(len(wanted), len(found)) >= 4 and (wanted in found or found in wanted):
        return max(0.75, _likeness(wanted, found))
    return 0.75 if len(wanted) > 2 and sorted(wanted) == sorted(found) else _likeness(wanted, found)


def _likeness(one: str, other: str) -> float:
    return SequenceMatcher(None, one, other).ratio()


def _anywhere(field: Selector) -> Selector:
    return replace(field, path=(Wild.DEPTH, field.path[-1]))


def _remedy(flag: str, similar: Selector) -> str:
    is_nested = similar.part != "header" and len(similar.path) > 1
    return f"{flag} {similar}" + f" or {flag} {_anywhere(similar)}" * (is_nested and flag != "--keep")
