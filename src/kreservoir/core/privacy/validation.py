"""Checks that masks agree with the other settings, and that a change to a sampler only makes it stricter."""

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
from kreservoir.core.privacy.paths import Path
from kreservoir.core.privacy.selector import Selector, is_covered, parse_selectors
from kreservoir.core.sampler import Definition

log = logging.getLogger(__name__)

_CHANGEABLE = ("size", "redact", "redact_pattern", "keep", "hash", "hash_fingerprint")


def check_masks(definition: Definition, *, records_topic: bool = False) -> None:
    """Raise `BadSettings` if the sampler would reveal what it masks, or could not do the masking."""
    redact, hashed, keep = map(parse_selectors, (definition.redact, definition.hash, definition.keep))
    for pattern in definition.redact_pattern:
        patterns.compile_pattern(pattern)
        if pattern.isalpha() and pattern not in patterns.NAMED_PATTERNS:
            log.warning(
                "--redact-pattern %s masks only that word; the names are email, card and jwt", pattern
            )
    if hashed and definition.hash_fingerprint is None:
        require_secret(None, None, "--hash")
    for problem, always_refused in masked_source_conflicts(definition):
        if always_refused:
            raise BadSettings(problem)
    for selector in (*redact, *hashed, *keep):
        part = selector.part
        if part != "header" and selector.path and PayloadReader(definition).document(part, b"{}") is None:
            format = definition.key_format if part == "key" else definition.value_format
            raise BadSettings(
                f"{selector} names a field, and with --{part}-format {format} a {part} has none. "
                f"Mask the {part} as a whole, or use --redact-pattern."
            )
    for kept in keep:
        if hidden := next((mask for mask in redact if mask.covers(kept)), None):
            raise BadSettings(
                f"--keep {kept} keeps what --redact {hidden} hides. Leave out the --keep to drop the field, "
                "or the --redact to show it."
            )
    shown = [*keep, Selector("key")] if "key" in definition.key_by else keep
    for mask in hashed if keep else ():
        is_shown = any(kept.covers(mask) or mask.covers(kept, flattened=True) for kept in shown)
        if not is_shown and Wildcard.DEPTH not in mask.path:
            log.warning("--keep drops what --hash %s names; add --keep %s to keep its hash", mask, mask)

    in_payloads = [f"{flag} {mask}" for flag, mask in _masks(definition) if mask.part != "header"]
    in_payloads += ["--keep"] * bool(keep) + ["--redact-pattern"] * bool(definition.redact_pattern)
    if in_payloads and records_topic and definition.schema_registry:
        raise BadSettings(
            f"{in_payloads[0]} cannot be combined with both --schema-registry and --records-topic: "
            "a masked payload no longer fits its schema. Leave out --records-topic."
        )


def masked_source_conflicts(definition: Definition) -> Iterator[tuple[str, bool]]:
    """Yield a message for each masked field that a source would reveal, and whether it is always refused.

    Earlier releases accepted paths that overlap only through letter case, arrays or flattened names. Their
    samplers must still start, so the mask check refuses such an overlap only for a new sampler.
    """
    for (flag, selector), (other, text, reason) in product(_masks(definition), _stored_sources(definition)):
        place = Selector.of(Source.parse(text))
        if place is None or not selector.overlaps(place, flattened=True):
            continue
        is_literal = selector.overlaps(place)
        if (flag, other) == ("--hash", "--key-by") and (
            selector.covers(place) or (not is_literal and is_covered(place, definition.hash))
        ):
            continue
        remedy = f"Choose another source for {other}, or do not mask this one."
        if other == "--key-by" and not text.startswith("match:"):
            remedy = f"Use --hash {text} instead, or choose another source for --key-by."
        always_refused = is_literal and (
            flag == "--hash" or not _differs_literally(selector.path, place.path)
        )
        yield f"{flag} {selector} overlaps {other} {text}, and {reason}. {remedy}", always_refused


def _masks(definition: Definition) -> Iterator[tuple[str, Selector]]:
    for flag, texts in (("--redact", definition.redact), ("--hash", definition.hash)):
        yield from ((flag, Selector.parse(text)) for text in texts)


def _stored_sources(definition: Definition) -> Iterator[tuple[str, str, str]]:
    for text in definition.key_by:
        yield "--key-by", text, "every snapshot shows its key"
    if definition.weight_by and definition.weight_by != "bytes":
        yield "--weight-by", definition.weight_by, "a record's weight is stored with it"
    if definition.time_by:
        yield "--time-by", definition.time_by, "records' times are stored"


def _differs_literally(path: Path, other: Path) -> bool:
    """Return whether the paths differ unless letter case and arrays are ignored."""
    return not any(isinstance(step, Wildcard) for step in path) and any(
        a != b and not (isinstance(a, int) and isinstance(b, int)) for a, b in zip(path, other, strict=False)
    )


def is_stricter(definition: Definition, stored: Definition, name: str) -> bool:
    """Return True if `definition` only masks more or has a smaller size, and False if nothing differs.

    Raise `BadSettings`, with the reason, for any other difference.
    """
    unchanged = {field: getattr(stored, field) for field in _CHANGEABLE}
    changes = msgspec.structs.replace(definition, **unchanged).changes(stored)
    if refused := [*_loosenings(definition, stored), *changes]:
        remedy = (
            f"rename its table, or take the table out and run `kreservoir reset --name {name}`"
            if "/" in name
            else "use another --name, or delete this one and its counts with `kreservoir reset`"
        )
        raise BadSettings(
            f"the sampler {name!r} was created with other settings: {'; '.join(refused)}. "
            "A flag that you leave out takes its default value. "
            f"To keep the counts, go back to the old settings. The new settings need a new sampler: {remedy}."
        )
    return any(_loosenings(stored, definition))


def _loosenings(new: Definition, old: Definition) -> Iterator[str]:
    if new.size > old.size:
        yield f"--size was {old.size} and is now {new.size}, but the records that were not sampled are gone"
    masked = "but a mask cannot be removed, so give it as well as any new one"
    for text in _uncovered(old.redact, new.redact):
        yield f"--redact {text} is missing, {masked}"
    for text in _uncovered(old.hash, (*new.hash, *new.redact)):
        yield f"--hash {text} is missing, {masked}"
    for text in sorted(set(old.redact_pattern) - set(new.redact_pattern)):
        yield f"--redact-pattern {text!r} is missing, {masked}"
    if old.keep and not new.keep:
        yield "--keep is missing, but the fields that it dropped are gone"
    for text in _uncovered(new.keep, old.keep) if old.keep else ():
        yield f"--keep {text} is new, but stored records have lost that field"
    if old.hash and new.hash and old.hash_fingerprint != new.hash_fingerprint:
        yield f"{SECRET_VARIABLE} has changed, so new hashes would not match the stored ones"
    for text, was, now in zip(new.key_by, hashed_sources(old), hashed_sources(new), strict=True):
        if now and not was:
            yield f"--hash now covers the reservoir's key, {text}, which would rename every reservoir"


def _uncovered(texts: Sequence[str], by: Sequence[str]) -> list[str]:
    return [text for text in texts if not is_covered(Selector.parse(text), by)]
