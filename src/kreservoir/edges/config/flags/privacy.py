"""Keeping personal data out of the sample."""

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import SAMPLE
from kreservoir.edges.config.flag import Flag, Group


class Privacy(Group):
    title = "Privacy"

    redact = Flag(
        kinds.several("SOURCE", values.redactions),
        'replace with "[redacted]" before a record is stored; [*] is every element',
        SAMPLE,
    )
