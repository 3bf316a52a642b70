"""The parameters of each route. They mean what the commands' flags of the same names mean."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from kreservoir.core.errors import BadSettings
from kreservoir.core.log import Key
from kreservoir.edges.subscriber.subscriber import keys_spelled
from kreservoir.edges.web.labels import key_labelled
from kreservoir.edges.web.limits import MAX_FILTERS, MAX_KEY_CHARS, MAX_TEXT_CHARS, Refusal

Text = Annotated[str, Field(max_length=MAX_TEXT_CHARS)]
KeyText = Annotated[str, Field(max_length=MAX_KEY_CHARS)]
Start = Annotated[int, Field(gt=-(2**62), lt=2**62)]


@contextmanager
def blaming(parameter: str) -> Iterator[None]:
    """Name the parameter at fault, so that the page can show the error beside its box."""
    try:
        yield
    except (BadSettings, ValueError) as error:
        raise Refusal(str(error), parameter) from None


class _Query(BaseModel):
    # A mistyped name would otherwise give an answer to another question.
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: dict[str, Any]) -> dict[str, Any]:
        """A form sends its empty boxes too. Only a key can really be empty."""
        kept = {name: value for name, value in given.items() if value != "" or name == "key"}
        return kept | ({"where": list(filter(None, kept["where"]))} if "where" in kept else {})


class _Paged(_Query):
    limit: int = Field(100, ge=1, le=1000, description="the most items in a page")
    cursor: str | None = Field(None, max_length=2 * MAX_KEY_CHARS, description="`next` of the page before")


class Keys(_Paged):
    search: KeyText = Field("", description="only keys that hold this text, in either case")
    sort: Literal["seen", "key"] = "seen"


class Keyed(_Query):
    key: KeyText | None = Field(None, description="only this key; also `null`, or `base64:` and a binary key")
    exact: bool = Field(False, description="read `key` as a `label` of /api/keys, which names just one key")

    def keys(self, text: str | None) -> frozenset[Key] | None:
        return frozenset([key_labelled(text)]) if self.exact and text is not None else keys_spelled(text)


class Windows(Keyed, _Paged):
    key: KeyText


class Choice(Keyed):
    since: Text | None = Field(
        None, description="only windows that end after this time, or 1h for an hour ago"
    )
    until: Text | None = Field(None, description="only windows that start before this time")
    window: Start | None = Field(None, description="only the window with this start, in epoch milliseconds")
    merge: bool = Field(False, description="join each key's windows into one exact sample")
    where: list[Text] = Field([], max_length=MAX_FILTERS, description="a filter, such as value:status>=500")


class Snapshots(Choice, _Paged):
    pass


class Download(Choice):
    format: Literal["jsonl", "csv", "parquet"] = "jsonl"


class Confident(Choice):
    confidence: float = Field(0.95, ge=0.5, le=0.999999)


class Estimates(Confident, _Paged):
    stat: Text = Field(description="count, share, sum, mean, or a percentile such as p99")
    source: Text | None = Field(None, description="the number to sum, average or rank, such as value:total")
    by: Text | None = Field(None, description="a figure for each value of this source")
    total: bool = Field(False, description="one figure over all keys")


class OneSample(Confident):
    key: KeyText


class TwoSamples(OneSample):
    with_key: KeyText | None = Field(None, alias="with", description="the other key, in the same window")
    with_window: Start | None = Field(None, description="the start of the other window")
