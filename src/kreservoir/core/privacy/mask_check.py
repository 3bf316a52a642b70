"""Trying the masks on the first records, since a mask that matches nothing publishes what it was to hide."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import validation, walk
from kreservoir.core.privacy.field_names import FieldNames, last_name, most_similar
from kreservoir.core.privacy.hashing import hashed_sources
from kreservoir.core.privacy.masks import MaskedRecord, Masks
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler import Definition

log = logging.getLogger(__name__)

RECORDS = 1000
BYTES = 4 << 20
"""Fewer records are tried if they are large."""


class MaskCheck:
    """Each finding is logged once, and names fields but no value."""

    def __init__(self, definition: Definition, masks: Masks) -> None:
        self.may_refuse: Callable[[], bool] = lambda: False
        """While this says so, a mistyped path raises `BadSettings`. A running sampler never stops for one."""
        self.warn: Callable[[str], None] = log.warning
        self.seen = 0
        self.wants_records = masks.active
        """It wants more records."""
        self.example: RecordContent | None = None
        """A record that the masks have changed, as they left it."""

        self._masks = masks
        given = (("--keep", definition.keep), ("--hash", definition.hash), ("--redact", definition.redact))
        self._named = [(flag, Selector.parse(text)) for flag, texts in given for text in texts]
        self._required = [(flag, it) for flag, it in self._named if it.path and not it.optional]
        self.misses: Counter[str] = Counter({f"{flag} {it}": 0 for flag, it in self._required})
        """By mask, the sampled records that lacked its field. Optional ones are not counted."""
        self._unmatched = list(self._required)
        hashed = zip(definition.key_by, hashed_sources(definition), strict=True)
        self._plain_keys = [Source.parse(text) for text, is_hashed in hashed if not is_hashed]
        self._overlaps = [problem for problem, _ in validation.masked_source_conflicts(definition)]
        self._definition = definition
        self._fields = FieldNames(definition, for_masks=True)
        self._bytes = self._withheld = 0
        self._said: set[object] = set()

    def observe(self, records: Iterator[RecordContent]) -> None:
        """Takes from the input's next records, decoded, as many as it wants."""
        for content in records:
            self._unmatched = [(flag, it) for flag, it in self._unmatched if not self._has(content, it)]
            self._add_names(content, self._fields)
            masked = self._masks.apply(content)
            self._withheld += masked.withheld
            if self.example is None and masked.content != content and not masked.withheld:
                self.example = masked.content
            self._try_key(content, masked)
            self.seen, self._bytes = self.seen + 1, self._bytes + content.size
            if self.seen >= RECORDS or self._bytes >= BYTES:
                self.wants_records = False
                break
        self._try_names()
        if not self.wants_records:
            self.finish()

    def finish(self) -> None:
        """Warn now of the masks that have matched nothing, for input that has ended early."""
        for flag, selector in self._unmatched if self.seen else ():
            there = self._fields.describe(selector.part)
            if self._withheld:
                there += (
                    f" {self._withheld} could not be parsed, and such records are withheld. "
                    "For Avro or Protobuf, add --schema-registry; for text, use --redact-pattern."
                )
            self._say((flag, selector), f"{self._matches_none(flag, selector)}. {there}")

    def count_misses(self, content: RecordContent) -> None:
        """For each record that enters a sample: a producer may rename a field at any time."""
        for flag, selector in self._required:
            if content.value is None or self._has(content, selector):
                continue
            self.misses[mask := f"{flag} {selector}"] += 1
            # Looking for its new name is slow, so that is done each time the count has doubled.
            if self.misses[mask].bit_count() == 1 and not self.wants_records:
                self._add_names(content, fields := FieldNames(self._definition, for_masks=True))
                similar = self._similar(flag, selector, fields)
                if similar and similar not in self._fields:
                    self._say(
                        (flag, selector), f"{mask} matches nothing in a record that has {similar} instead."
                    )

    def _try_names(self) -> None:
        mistakes: dict[object, str] = {
            (flag, selector): f"{self._matches_none(flag, selector)}, but they have {similar}. "
            f"Use {_remedy(flag, similar)}, or mark the path as optional: '{selector}?'."
            for flag, selector in self._unmatched
            if (similar := self._similar(flag, selector, self._fields))
        }
        mistakes |= {problem: problem for problem in self._overlaps}
        if mistakes and self.may_refuse():
            raise BadSettings(" ".join(mistakes.values()))
        for subject, text in mistakes.items():
            self._say(subject, text)

        for flag, selector in self._named:
            if flag == "--keep" or selector.part == "header" or (flag, selector) in self._unmatched:
                continue
            name = last_name(selector)
            for field in self._fields:
                if (
                    name
                    and (field.part, last_name(field)) == (selector.part, name)
                    and not self._fields.is_masked(field)
                ):
                    self._say(
                        (name, "elsewhere"),
                        f"{flag} {selector} names one place, but the records have {field} too. "
                        f"{flag} {_anywhere(field)} masks that name wherever it is.",
                    )

    def _try_key(self, content: RecordContent, masked: MaskedRecord) -> None:
        for source in self._plain_keys:
            key = source.text("", content.key, content.headers, content.value)
            # `match:` searches a value only after the patterns have masked it.
            if key and not source.pattern and self._reveals(key, masked):
                self._say(
                    source,
                    f"The reservoir's key, {source}, holds what is masked in the records, and every snapshot "
                    f"shows it. Start a new sampler with --hash {source}, or with another --key-by.",
                )

    def _reveals(self, key: bytes, masked: MaskedRecord) -> bool:
        return self._masks.mask_copies(key, masked.hidden) != key or self._masks.mask_text(key) != key

    def _has(self, content: RecordContent, selector: Selector) -> bool:
        """A field that is null counts: its path is spelled right."""
        if selector.part == "header":
            return any(selector.covers(Selector("header", (name,))) for name, _ in content.headers or ())
        text = self._masks.document(selector.part, content.key if selector.part == "key" else content.value)
        return text is not None and any(walk.find(text, frozenset([selector.folded_path])))

    def _similar(self, flag: str, selector: Selector, fields: FieldNames) -> Selector | None:
        """Return the field that was most likely meant, among those that no other mask names."""
        others = [it for other, it in self._named if (other == "--keep") == (flag == "--keep")]
        unnamed = (it for it in fields if not any(mask.covers(it) or mask.lies_within(it) for mask in others))
        return most_similar(selector, unnamed)

    def _add_names(self, content: RecordContent, fields: FieldNames) -> None:
        fields.add_headers(content.headers)
        for part in ("key", "value"):
            if text := self._masks.document(part, getattr(content, part)):
                fields.add_document(part, text.encode())

    def _matches_none(self, flag: str, selector: Selector) -> str:
        which = "nothing in the first record" if self.seen == 1 else f"none of the first {self.seen} records"
        return f"{flag} {selector} matches {which}"

    def _say(self, subject: object, text: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self.warn(text)


def _anywhere(field: Selector) -> Selector:
    return replace(field, path=(Wildcard.DEPTH, field.path[-1]))


def _remedy(flag: str, similar: Selector) -> str:
    is_nested = similar.part != "header" and len(similar.path) > 1
    return f"{flag} {similar}" + f" or {flag} {_anywhere(similar)}" * (is_nested and flag != "--keep")
