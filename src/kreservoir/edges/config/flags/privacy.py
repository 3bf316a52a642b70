"""Keeping personal data out of the sample."""

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import ALL, SAMPLE
from kreservoir.edges.config.flag import Flag, Group


def _selectors(given: list[str]) -> list[str]:
    """Sorted, so that giving them in another order does not define another sample."""
    from kreservoir.core.privacy.selector import Selector

    return sorted({values.canonical(Selector.parse, value) for value in given})


class Privacy(Group):
    title = "Privacy"

    redact = Flag(
        kinds.several("SOURCE", _selectors),
        'replace with "[redacted]" before a record is stored; * is any name, ..NAME any depth',
        SAMPLE,
    )
    redact_pattern = Flag(
        kinds.several("REGEX", sorted), "mask its matches in every text; or email, card or jwt", SAMPLE
    )
    keep = Flag(kinds.several("SOURCE", _selectors), "drop every other field and header", SAMPLE)
    hash = Flag(kinds.several("SOURCE", _selectors), "replace with a keyed hash", SAMPLE)
    hash_secret = Flag(
        kinds.text("SECRET"), "the key of --hash and of orders to forget", ALL, place="variable", secret=True
    )
