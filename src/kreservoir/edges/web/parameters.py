"""Declares the API's query parameters, and the labels that name keys in URLs and in metrics."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from kreservoir.core.errors import BadSettings
from kreservoir.core.formats.message import parse_key_text
from kreservoir.core.records import Key
from kreservoir.edges.subscriber.subscriber import parse_key_argument
from kreservoir.edges.web.limits import MAX_FILTERS, MAX_KEY_CHARS, MAX_TEXT_CHARS, RequestRefused

Text = Annotated[str, Field(max_length=MAX_TEXT_CHARS)]
KeyText = Annotated[str, Field(max_length=MAX_KEY_CHARS)]
SamplerName = Annotated[Text | None, Field(description="a `name` of /api/samplers, if there are several")]
StartMs = Annotated[int, Field(gt=-(2**62), lt=2**62)]


def parse_label(label: str) -> Key:
    if label == "null":
        return None
    is_quoted = len(label) > 1 and label[0] == label[-1] == '"'
    return label[1:-1].encode() if is_quoted else parse_key_text(label)


@contextmanager
def blame_parameter(parameter: str) -> Iterator[None]:
    """Name the parameter at fault, so that the page can show the error beside its box."""
    try:
        yield
    except (BadSettings, ValueError) as error:
        raise RequestRefused(str(error), parameter) from None


class _Query(BaseModel):
    # A mistyped name would otherwise give an answer to another question.
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Drop empty parameters, because a form sends its empty boxes too. Only a key can really be empty."""
        kept = {name: value for name, value in given.items() if value != "" or name == "key"}
        return kept | ({"where": list(filter(None, kept["where"]))} if "where" in kept else {})


class _Paged(_Query):
    limit: int = Field(100, ge=1, le=1000, description="the maximum number of items in a page")
    cursor: str | None = Field(None, max_length=2 * MAX_KEY_CHARS, description="`next` of the page before")


class SamplersParameters(_Paged):
    search: Text = Field("", description="only samplers whose name or output topic contains this text")


class SamplerParameters(_Query):
    sampler: SamplerName = None


class KeysParameters(SamplerParameters, _Paged):
    search: KeyText = Field("", description="only keys that contain this text, ignoring case")
    sort: Literal["seen", "key"] = "seen"


class KeyParameters(SamplerParameters):
    key: KeyText | None = Field(None, description="only this key; also `null`, or `base64:` and a binary key")
    exact: bool = Field(False, description="read `key` as a `label` of /api/keys, which names just one key")

    def keys(self, text: str | None) -> frozenset[Key] | None:
        return frozenset([parse_label(text)]) if self.exact and text is not None else parse_key_argument(text)


class WindowsParameters(KeyParameters, _Paged):
    key: KeyText


class SelectionParameters(KeyParameters):
    since: Text | None = Field(None, description="only windows that end after this time; 1h is an hour ago")
    until: Text | None = Field(None, description="only windows that start before this time")
    window: StartMs | None = Field(None, description="only the window with this start, in epoch milliseconds")
    merge: bool = Field(False, description="join each key's windows into one exact sample")
    where: list[Text] = Field([], max_length=MAX_FILTERS, description="a filter, such as value:status>=500")


class SnapshotsParameters(SelectionParameters, _Paged):
    decode: bool = Field(False, description="show the decimals and times in Kafka Connect envelopes decoded")


class DownloadParameters(SelectionParameters):
    format: Literal["jsonl", "csv", "parquet"] = "jsonl"


class ConfidenceParameters(SelectionParameters):
    confidence: float = Field(0.95, ge=0.5, le=0.999999)


class EstimateParameters(ConfidenceParameters, _Paged):
    stat: Text = Field(description="count, share, sum, mean, or a percentile such as p99")
    source: Text | None = Field(None, description="the number to sum, average or rank, such as value:total")
    by: Text | None = Field(None, description="an estimate for each value of this source")
    total: bool = Field(False, description="one estimate over all keys")


class ProfileParameters(ConfidenceParameters):
    key: KeyText


class CompareParameters(ProfileParameters):
    with_key: KeyText | None = Field(None, alias="with", description="the other key, in the same window")
    with_window: StartMs | None = Field(None, description="the start of the other window")
