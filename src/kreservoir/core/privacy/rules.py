"""The rules between masks and the other settings, checked before anything is read."""

import logging
from collections.abc import Iterator
from itertools import product

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.notation import Wild
from kreservoir.core.fields.parts import Parts
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy import patterns
from kreservoir.core.privacy.hashing import require_secret
from kreservoir.core.privacy.selector import Path, Selector
from kreservoir.core.sampler.definition import Definition

log = logging.getLogger(__name__)


def check(definition: Definition, *, records_topic: bool = False) -> None:
    """Raise `BadSettings` if the sampler would reveal what it masks, or could not do the masking."""
    redact, hashed, keep = (
        [Selector.parse(text) for text in texts]
        for texts in (definition.redact, definition.hash, definition.keep)
    )
    for pattern in definition.redact_pattern:
        patterns.compiled(pattern)
        if pattern.isalpha() and pattern not in patterns.NAMED:
            log.warning(
                "--redact-pattern %s masks only that word; email, card and jwt alone are names", pattern
            )
    if hashed and definition.hash_fingerprint is None:
        require_secret(None, None, "--hash")
    for problem, is_plain in overlaps(definition):
        if is_plain:
            raise BadSettings(problem)
    for selector in (*redact, *hashed, *keep):
        format = definition.key_format if selector.part == "key" else definition.value_format
        if (
            selector.part != "header"
            and selector.path
            and Parts(definition).document(selector.part, b"{}") is None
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
        if not any(it.covers(selector) or selector.covers(it) or Wild.DEPTH in selector.path for it in shown):
            log.warning("--keep drops what --hash %s names; add --keep %s to keep its hash", *[selector] * 2)

    in_payloads = [f"--redact {it}" for it in redact if it.part != "header"]
    in_payloads += [f"--hash {it}" for it in hashed if it.part != "header"]
    in_payloads += ["--keep"] * bool(keep) + ["--redact-pattern"] * bool(definition.redact_pattern)
    if in_payloads and records_topic and definition.schema_registry:
        raise BadSettings(
            f"{in_payloads[0]} cannot be combined with both --schema-registry and --records-topic: "
            "a masked payload no longer fits its schema. Leave out --records-topic."
        )


def overlaps(definition: Definition) -> Iterator[tuple[str, bool]]:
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
    return not any(isinstance(step, Wild) for step in path) and any(
        a != b and not (isinstance(a, int) and isinstance(b, int)) for a, b in zip(path, other, strict=False)
    )
