"""The mask check, which tries the masks on the first records.

A mask with a mistyped path matches nothing, and so publishes the field that it was meant to hide.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import connect
from kreservoir.core.fields.budget import CHECK_STEPS, Budget, OverBudgetError
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.fields.payload import unreadable_cause
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import validation, walk
from kreservoir.core.privacy.field_names import FieldNames, last_name, most_similar
from kreservoir.core.privacy.hashing import hashed_sources
from kreservoir.core.privacy.masks import Masking, Masks
from kreservoir.core.privacy.paths import steps_of
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler import Definition

log = logging.getLogger(__name__)

MAX_RECORDS = 1000
MAX_BYTES = 4 << 20
"""The check ends at whichever of these two limits it reaches first."""
_MIN_ENDING_CHARS = 4
"""A mask with a shorter name, such as `id`, gets no warning about the fields whose names end with it."""
_MAX_NAMED = 5


class _Mask(NamedTuple):
    flag: str
    selector: Selector

    def __str__(self) -> str:
        return f"{self.flag} {self.selector}"

    @property
    def is_keep(self) -> bool:
        return self.flag == "--keep"


class MaskCheck:
    """Each finding is reported once. It names fields, but never a value."""

    def __init__(self, definition: Definition, masks: Masks) -> None:
        self.may_refuse: Callable[[], bool] = lambda: False
        """While this returns True, a mistyped path raises `BadSettings`. Otherwise it is only a warning."""
        self.warn: Callable[[str], None] = log.warning
        self.seen = 0
        self.wants_records = masks.active
        self.example: RecordContent | None = None
        """The first record that the masks changed, after masking."""

        self._masks = masks
        given = (("--keep", definition.keep), ("--hash", definition.hash), ("--redact", definition.redact))
        self._all = [_Mask(flag, Selector.parse(text)) for flag, texts in given for text in texts]
        self._required = [mask for mask in self._all if mask.selector.path and not mask.selector.optional]
        self.misses: Counter[str] = Counter({str(mask): 0 for mask in self._required})
        """For each mask that is not optional, the number of sampled records that lacked its field."""
        self._unmatched = list(self._required)
        hashed = zip(definition.key_by, hashed_sources(definition), strict=True)
        self._plain_keys = [Source.parse(text) for text, is_hashed in hashed if not is_hashed]
        self._overlaps = [problem for problem, _ in validation.masked_source_conflicts(definition)]
        self._definition = definition
        self._fields = FieldNames(definition, for_masks=True)
        self._bytes = self._withheld = self._lines_of_text = 0
        self._warned: set[object] = set()

    @property
    def could_refuse(self) -> bool:
        """Whether there is any path that records could show to be mistyped."""
        return bool(self._required or self._overlaps)

    def observe(self, records: Iterator[RecordContent]) -> None:
        """Check the next decoded records, but take no more from the iterator than the check needs."""
        for content in records:
            try:
                self._observe(content)
            except OverBudgetError:  # Such a record shows nothing, so one alone must not end the check.
                self._bytes += MAX_BYTES // 4
            if self.seen >= MAX_RECORDS or self._bytes >= MAX_BYTES:
                self.wants_records = False
                break
        self._check_mistakes()
        self._check_other_places()
        self._check_longer_names()
        self._check_text()
        if not self.wants_records:
            self.finish()

    def _observe(self, content: RecordContent) -> None:
        unmatched = self._missing(content, self._unmatched)
        masked = self._masks.apply(content)
        if masked.masking is None:
            raise OverBudgetError
        self._check_key(content, masked.masking)
        self._check_envelope(content.value or b"", masked.content.value or b"")
        self._unmatched = unmatched
        self._add_names(content, self._fields)
        self._withheld += masked.withheld
        self._lines_of_text += masked.withheld and self._is_text(content.value)
        if self.example is None and masked.content != content and not masked.withheld:
            self.example = masked.content
        self.seen, self._bytes = self.seen + 1, self._bytes + content.size

    def finish(self) -> None:
        """Warn of the masks that have matched nothing. Call this if the input ends before the check does."""
        # If every record is text, `_check_text` has already given the reason.
        for mask in self._unmatched if self.seen else ():
            if mask.selector.part == "value" and self._lines_of_text == self.seen:
                continue
            message = f"{self._matches_none(mask)}. {self._fields.describe(mask.selector.part)}"
            if self._withheld:
                message += (
                    f" {self._withheld} could not be parsed, and such records are withheld. "
                    "For Avro or Protobuf, add --schema-registry; for text, use --redact-pattern."
                )
            self._warn_once(mask, message)

    def count_misses(self, content: RecordContent) -> None:
        """Check a record that enters a sample, because a producer may rename a field at any time."""
        try:
            missing = [] if content.value is None else self._missing(content, self._required)
        except OverBudgetError:
            return
        for mask in missing:
            self.misses[label := str(mask)] += 1
            # Looking for the field's new name is slow, so that is done only when the count has doubled.
            if self.misses[label].bit_count() == 1 and not self.wants_records:
                self._add_names(content, fields := FieldNames(self._definition, for_masks=True))
                similar = self._similar(mask, fields)
                if similar and similar not in self._fields:
                    self._warn_once(mask, f"{mask} matches nothing in a record that has {similar} instead.")

    def note_unparsable(self) -> None:
        """Warn, once, that a sampled record is withheld because the masks cannot parse it."""
        self._warn_once(
            "unparsable",
            "A record's key or value has to be masked but cannot be parsed, so that record is withheld. "
            "Such records are still counted, and only the first is logged. For Avro or Protobuf, add "
            "--schema-registry. For text, use a pattern such as --redact-pattern email instead.",
        )

    def _check_mistakes(self) -> None:
        mistakes: dict[object, str] = {
            mask: f"{self._matches_none(mask)}, but they have {similar}. "
            f"Use {_remedy(mask.flag, similar)}, or mark the path as optional: '{mask.selector}?'."
            for mask in self._unmatched
            if (similar := self._similar(mask, self._fields))
        }
        mistakes |= {problem: problem for problem in self._overlaps}
        if mistakes and self.may_refuse():
            raise BadSettings(" ".join(mistakes.values()))
        for subject, message in mistakes.items():
            self._warn_once(subject, message)

    def _check_other_places(self) -> None:
        """Warn if a masked name also occurs in a place that no mask covers."""
        for mask in self._all:
            part, name = mask.selector.part, last_name(mask.selector)
            if not name or mask.is_keep or part == "header" or mask in self._unmatched:
                continue
            for field in self._fields:
                if field.part == part and last_name(field) == name and not self._fields.is_masked(field):
                    self._warn_once(
                        (name, "elsewhere"),
                        f"{mask} names one place, but the records have {field} too. "
                        f"{mask.flag} {_anywhere(field)} masks that name wherever it is.",
                    )

    def _check_longer_names(self) -> None:
        """Warn that a mask such as `value:..password` does not match the field `user_password`."""
        for mask in self._all:
            part, path, name = mask.selector.part, mask.selector.folded_path, last_name(mask.selector)
            if mask.is_keep or path != (Wildcard.DEPTH, name) or len(name) < _MIN_ENDING_CHARS:
                continue
            longer = (it for it in self._fields if it.part == part and last_name(it).endswith(name))
            if left := [str(it) for it in longer if not self._fields.is_masked(it)][:_MAX_NAMED]:
                self._warn_once(
                    (name, "longer"),
                    f"{mask} matches only that whole name, so it leaves {', '.join(left)}. "
                    f"To mask such a field too, give it a {mask.flag} of its own.",
                )

    def _check_envelope(self, value: bytes, masked: bytes) -> None:
        if b'"payload"' in masked and connect.may_have_types(value) and not connect.may_have_types(masked):
            self._warn_once(
                "envelope",
                "The masks remove the schema of Kafka Connect's envelope, so in snapshots its dates stay "
                "numbers and its decimals stay Base64. With --keep, add --keep value:schema. "
                "In place of a mask such as value:..name, write value:payload..name.",
            )

    def _check_text(self) -> None:
        """Warn that a mask for a field blanks every line of text. An optional mask does so too."""
        if not self._lines_of_text:
            return
        masks = [mask for mask in self._all if mask.selector.part == "value" and mask.selector.path]
        which = "The first record is"
        if self.seen > 1:
            verb = "is" if self._lines_of_text == 1 else "are"
            which = f"{self._lines_of_text} of the first {self.seen} records {verb}"
        if masks:
            self._warn_once(
                "text",
                f"{which} plain text. {masks[0]} cannot tell where its field is in text, so every such "
                "value is withheld whole, even if it lacks that name. Masks that name a field are for "
                "JSON and logfmt; for text, use --redact-pattern email or another pattern instead.",
            )

    def _is_text(self, value: bytes | None) -> bool:
        if not value or self._masks.document("value", value) is not None:
            return False
        return unreadable_cause(value) == "text"

    def _check_key(self, content: RecordContent, masking: Masking) -> None:
        for source in self._plain_keys:
            key = source.text("", content.key, content.headers, content.value)
            # `match:` searches a value only after the patterns have masked it.
            if key and not source.pattern and self._reveals(key, masking):
                self._warn_once(
                    source,
                    f"The reservoir's key, {source}, holds what is masked in the records, and every snapshot "
                    f"shows it. Start a new sampler with --hash {source}, or with another --key-by.",
                )

    def _reveals(self, key: bytes, masking: Masking) -> bool:
        patterns = self._masks.patterns
        return self._masks.mask_copies(key, masking) != key or patterns.mask_within(key, Budget()) != key

    def _missing(self, content: RecordContent, masks: list[_Mask]) -> list[_Mask]:
        """Return the masks whose field the record lacks. Several flags may share a selector, and its walk."""
        found = {it for it in {(mask.selector, mask.is_keep) for mask in masks} if self._has(content, *it)}
        return [mask for mask in masks if (mask.selector, mask.is_keep) not in found]

    def _has(self, content: RecordContent, selector: Selector, is_keep: bool) -> bool:
        """A field that is null counts as present, since it shows that the path is right."""
        if selector.part == "header":
            return any(selector.covers(Selector("header", (name,))) for name, _ in content.headers or ())
        text = self._masks.document(selector.part, content.key if selector.part == "key" else content.value)
        paths, budget = selector.paths(flattened=not is_keep), Budget(CHECK_STEPS)
        # A string that only mentions the name is found as None, and is masked too.
        return text is not None and any(
            True for _ in walk.find(text, paths, budget, "keep" if is_keep else "mask")
        )

    def _similar(self, mask: _Mask, fields: FieldNames) -> Selector | None:
        """Return the field that was most likely meant, among those that no other mask names."""
        others = {other.selector for other in self._all if other.is_keep == mask.is_keep}
        unnamed = (f for f in fields if not any(it.overlaps(f, flattened=not mask.is_keep) for it in others))
        return most_similar(mask.selector, unnamed)

    def _add_names(self, content: RecordContent, fields: FieldNames) -> None:
        fields.add_headers(content.headers)
        for part in ("key", "value"):
            with suppress(OverBudgetError):
                if text := self._masks.document(part, getattr(content, part)):
                    fields.add_document(part, text.encode())

    def _matches_none(self, mask: _Mask) -> str:
        which = "nothing in the first record" if self.seen == 1 else f"none of the first {self.seen} records"
        return f"{mask} matches {which}"

    def _warn_once(self, subject: object, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            self.warn(text)


def _anywhere(field: Selector) -> Selector:
    steps = steps_of(last) if isinstance(last := field.path[-1], str) else []
    names = [step for step in steps if isinstance(step, str)]
    return replace(field, path=(Wildcard.DEPTH, names[-1] if names else last))


def _remedy(flag: str, similar: Selector) -> str:
    is_nested = similar.part != "header" and len(similar.nested_path) > 1
    return f"{flag} {similar}" + f" or {flag} {_anywhere(similar)}" * (is_nested and flag != "--keep")
