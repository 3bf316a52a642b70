"""The rules between masks and the other settings, checked before anything is read."""

import logging
from collections.abc import Iterator, Sequence
from itertools import product

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy import patterns
from kreservoir.core.privacy.hashing import SECRET_VARIABLE, hashed_sources, require_secret
from kreservoir.core.privacy.selector import Path, Selector
from kreservoir.core.sampler import Definition

log = logging.getLogger(__name__)

_CHANGEABLE = ("size", "redact", "redact_pattern", "keep", "hash", "hash_fingerprint")


def check_masks(definition: Definition, *, records_topic: bool = False) -> None:
    """Raise `BadSettings` if the sampler would reveal what it masks, or could not do the masking."""
    redact, hashed, keep = (
        [Selector.parse(text) for text in texts]
        for texts in (definition.redact, definition.hash, definition.keep)
    )
    for pattern in definition.redact_pattern:
        patterns.compile_pattern(pattern)
        if pattern.isalpha() and pattern not in patterns.NAMED_PATTERNS:
            log.warning(
                "--redact-pattern %s masks only that word; email, card and jwt alone are names", pattern
            )
    if hashed and definition.hash_fingerprint is None:
        require_secret(None, None, "--hash")
    for problem, is_plain in masked_source_conflicts(definition):
        if is_plain:
            raise BadSettings(problem)
    for selector in (*redact, *hashed, *keep):
        format = definition.key_format if selector.part == "key" else definition.value_format
        if (
            selector.part != "header"
            and selector.path
            and PayloadReader(definition).document(selector.part, b"{}") is None
        ):
            raise BadSettings(
                f"{selector} names a field, and with --{selector.part}-format {format} a {selector.part} has "
                f"none. Mask the {selector.part} as a whole, or use --redact-pattern."
            )
    for kept in keep:
        if hidden := next((it for it in redact if it.covers(kept)), None):
            raise BadSettings(
                f"--keep {kept} keeps what --redact {hidden} hides. Leave out the --keep to drop the field, "
                "or the --redact to show it."
            )
    shown = [*keep, *[Selector("key")] * ("key" in definition.key_by)]
    for selector in hashed if keep else ():
        if not any(
            it.covers(selector) or selector.covers(it) or Wildcard.DEPTH in selector.path for it in shown
        ):
            log.warning("--keep drops what --hash %s names; add --keep %s to keep its hash", *[selector] * 2)

    in_payloads = [f"--redact {it}" for it in redact if it.part != "header"]
    in_payloads += [f"--hash {it}" for it in hashed if it.part != "header"]
    in_payloads += ["--keep"] * bool(keep) + ["--redact-pattern"] * bool(definition.redact_pattern)
    if in_payloads and records_topic and definition.schema_registry:
        raise BadSettings(
            f"{in_payloads[0]} cannot be combined with both --schema-registry and --records-topic: "
            "a masked payload no longer fits its schema. Leave out --records-topic."
        )


def masked_source_conflicts(definition: Definition) -> Iterator[tuple[str, bool]]:
    """Each way that a stored source would reveal a masked field, and whether it is plain to see.

    One that is not, release 1 accepted. Its samplers must still start, so that is left to the trial.
    """
    for (flag, selector), (other, text, reason) in product(_hiding(definition), _revealed(definition)):
        place = Selector.of(Source.parse(text))
        if place is None or not (selector.covers(place) or selector.lies_within(place)):
            continue
        if (flag, other) == ("--hash", "--key-by") and selector.covers(place):
            continue
        remedy = f"Choose another source for {other}, or do not mask this one."
        if other == "--key-by" and not text.startswith("match:"):
            remedy = f"Use --hash {text} instead, or choose another source for --key-by."
        is_plain = flag == "--hash" or not _differs_to_the_letter(selector.path, place.path)
        yield f"{flag} {selector} overlaps {other} {text}, and {reason}. {remedy}", is_plain


def _hiding(definition: Definition) -> Iterator[tuple[str, Selector]]:
    for flag, texts in (("--redact", definition.redact), ("--hash", definition.hash)):
        yield from ((flag, Selector.parse(text)) for text in texts)


def _revealed(definition: Definition) -> Iterator[tuple[str, str, str]]:
    for text in definition.key_by:
        yield "--key-by", text, "every snapshot shows its key"
    if definition.weight_by and definition.weight_by != "bytes":
        yield "--weight-by", definition.weight_by, "a record's weight is stored with it"
    if definition.time_by:
        yield "--time-by", definition.time_by, "records' times are stored"


def _differs_to_the_letter(path: Path, other: Path) -> bool:
    """Whether the paths meet only because letter case and arrays are passed over."""
    return not any(isinstance(step, Wildcard) for step in path) and any(
        a != b and not (isinstance(a, int) and isinstance(b, int)) for a, b in zip(path, other, strict=False)
    )


def is_stricter(definition: Definition, stored: Definition, name: str) -> bool:
    """False if the two sample alike. True if `definition` differs only by more masking or a smaller size.

    Raises `BadSettings`, with the reason, for any other difference.
    """
    unchanged = {field: getattr(stored, field) for field in _CHANGEABLE}
    changes = msgspec.structs.replace(definition, **unchanged).changes(stored)
    if refused := [*_loosenings(definition, stored), *changes]:
        raise BadSettings(
            f"the sampler {name!r} was created with other settings: {'; '.join(refused)}. "
            "Go back to the old settings, use a new --name, or start again with `kreservoir reset`."
        )
    return any(_loosenings(stored, definition))


def _loosenings(new: Definition, old: Definition) -> Iterator[str]:
    if new.size > old.size:
        yield f"--size was {old.size} and is now {new.size}, but the records that were passed over are gone"
    masked = "but stored records cannot be unmasked"
    for text in _uncovered(old.redact, new.redact):
        yield f"--redact {text} was set and is now not, {masked}"
    for text in _uncovered(old.hash, (*new.hash, *new.redact)):
        yield f"--hash {text} was set and is now not, {masked}"
    for text in sorted(set(old.redact_pattern) - set(new.redact_pattern)):
        yield f"--redact-pattern {text!r} was set and is now not, {masked}"
    if old.keep and not new.keep:
        yield "--keep was set and is now not, but the fields that it dropped are gone"
    for text in _uncovered(new.keep, old.keep) if old.keep else ():
        yield f"--keep {text} is new, but stored records have lost that field"
    if old.hash and new.hash and old.hash_fingerprint != new.hash_fingerprint:
        yield f"{SECRET_VARIABLE} has changed, so new hashes would not match the stored ones"
    for text, was, now in zip(new.key_by, hashed_sources(old), hashed_sources(new), strict=True):
        if now and not was:
            yield f"--hash now covers the reservoir's key, {text}, which would rename every reservoir"


def _uncovered(texts: Sequence[str], by: Sequence[str]) -> list[str]:
    selectors = [Selector.parse(text) for text in by]
    return [text for text in texts if not any(it.covers(Selector.parse(text)) for it in selectors)]
