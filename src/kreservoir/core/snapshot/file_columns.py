"""Matches a source to a CSV file's column in any letter case, in the file and in the snapshots made of it."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

from kreservoir.core.fields import document
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SnapshotMessage
from kreservoir.core.privacy.selector import fold_case

FILE_TOPIC = "demo"
"""The topic that rows get. Ranks depend on it, so with this name a file has the same sample as in `demo`."""


def match_column(columns: Iterable[str], source: Source) -> Source:
    """Return the source with its column's name as it is in `columns`, if exactly one column matches."""
    name = source.path[0] if source.part == "value" and source.path else None
    if not isinstance(name, str):
        return source
    found = [title for title in columns if fold_case(title) == fold_case(name)]
    return replace(source, path=(found[0], *source.path[1:])) if len(found) == 1 else source


def match_sampled_column(snapshots: Iterable[SnapshotMessage], source: Source) -> Source:
    """Apply `match_column` to a sample of files. A sample of topics has no columns, so its case matters.

    Every row of a table has every column, so the first record tells whether there is anything to match. Only
    then are the others searched for the name as it was typed, because in a JSON file `amount` and `Amount`
    may be two fields.
    """
    records = (record for snapshot in snapshots for record in snapshot.records)
    values = (bytes(record.raw_value) for record in takewhile(lambda each: each.topic == FILE_TOPIC, records))
    rows = (document.members(value) for value in values if value.startswith(b"{"))
    matched = match_column(next(rows, {}), source)
    if matched != source and any(source.path[0] in row for row in rows):
        return source
    return matched
