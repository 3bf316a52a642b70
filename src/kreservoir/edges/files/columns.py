"""Flags that name a column of a CSV file, in whose header letter case means nothing."""

from collections.abc import Sequence
from dataclasses import replace
from unicodedata import normalize

import msgspec

from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.sampler.definition import Definition


def matched_to(columns: Sequence[str], definition: Definition) -> Definition:
    """With each column spelled as the header spells it, where only one can be meant."""

    def matched(source: Source) -> Source:
        name = source.path[0] if source.part == "value" and source.path else None
        meant = [each for each in columns if isinstance(name, str) and _folded(each) == _folded(name)]
        return replace(source, path=(meant[0], *source.path[1:])) if len(meant) == 1 else source

    def source(text: str) -> str:
        return text if text == "bytes" else str(matched(Source.parse(text)))

    filters = map(Filter.parse, definition.where)
    return msgspec.structs.replace(
        definition,
        key_by=tuple(map(source, definition.key_by)),
        time_by=definition.time_by and source(definition.time_by),
        weight_by=definition.weight_by and source(definition.weight_by),
        where=tuple(str(replace(each, source=matched(each.source))) for each in filters),
    )


def _folded(name: str) -> str:
    return normalize("NFC", name).casefold()
