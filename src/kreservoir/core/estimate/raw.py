"""A sampled record, turned back into what sources and filters read."""

from typing import NamedTuple

from kreservoir.core.fields import document
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import SampledRecord, unspell
from kreservoir.core.log import Headers
from kreservoir.core.privacy.patterns import REDACTED


class RawRecord(NamedTuple):
    topic: str
    key: bytes | None
    headers: Headers
    value: bytes | None


def raw_record(record: SampledRecord) -> RawRecord:
    value = unspell(record.value_text, record.value_encoding)
    return RawRecord(record.topic, record.key_bytes, headers_of(record), value)


def headers_of(record: SampledRecord) -> Headers:
    return [(name or "", unspell(text, "base64" if mark else None)) for name, text, *mark in record.headers]


def is_lost(source: Source, record: SampledRecord, raw: RawRecord) -> bool:
    """Whether the snapshot hides what the record held here, as opposed to showing that it held nothing."""
    text = source.text(*raw)
    if text is not None:
        return text == REDACTED
    if record.truncated or record.withheld:
        return True
    payload = (raw.key if source.part == "key" else raw.value) or b""
    if not source.path or REDACTED not in payload:
        return False
    parents = [source.path[:steps] for steps in range(1, len(source.path))]
    hidden = (document.text_of(field) for (field,) in document.pick([payload], parents).values())
    return payload == REDACTED or REDACTED in hidden
