"""Flags that name a column of a CSV file, in whose header letter case means nothing."""

from collections.abc import Sequence
from dataclasses import replace
from unicodedata import normalize

from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy import redaction
from kreservoir.edges.config.settings import Settings


def matched_to(columns: Sequence[str], settings: Settings) -> Settings:
    """With each column spelled as the header spells it, where only one can be meant."""

    def matched(source: Source) -> Source:
        name = source.path[0] if source.part == "value" else None
        meant = [each for each in columns if isinstance(name, str) and _folded(each) == _folded(name)]
        return replace(source, path=(meant[0], *source.path[1:])) if len(meant) == 1 else source

    def source(text: str | None) -> str | None:
        return text if text in (None, "bytes") else str(matched(Source.parse(text or "", wildcards=True)))

    filters = map(Filter.parse, settings.where)
    respelled = settings.model_copy(
        update={
            "key_by": list(map(source, settings.key_by)),
            "redact": list(map(source, settings.redact)),
            "time_by": source(settings.time_by),
            "weight_by": source(settings.weight_by),
            "where": [str(replace(each, source=matched(each.source))) for each in filters],
        }
    )
    if respelled.redact:  # Two spellings may have become one column.
        redaction.check(respelled.definition, records_topic=respelled.records_topic is not None)
    return respelled


def _folded(name: str) -> str:
    return normalize("NFC", name).casefold()
