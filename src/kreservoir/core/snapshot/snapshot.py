"""A snapshot as a subscriber sees it. `envelope` writes the message that this reads."""

import base64
import json
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import msgspec

from kreservoir.core.errors import Failure
from kreservoir.core.log import Key

if TYPE_CHECKING:
    from kreservoir.core.estimate.question import Estimate

VERSION = 1


class NotASnapshot(Failure):
    """The message is someone else's, or damaged."""


class Window(msgspec.Struct, frozen=True, order=True, gc=False):
    """The time [start, end), in epoch milliseconds."""

    start: int
    end: int


class SampledRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """One record of a sample. It stands for `1 / probability` records of the input."""

    topic: str
    partition: int
    offset: int
    timestamp: int
    """-1 if the record has none."""
    probability: Annotated[float, msgspec.Meta(gt=0, le=1)]
    key: str | None
    key_encoding: Literal["base64"] | None = None
    headers: tuple[Annotated[tuple[str | None, ...], msgspec.Meta(min_length=2, max_length=3)], ...]
    """Each is a name and a value, then "base64" if the value is not UTF-8."""
    # Left unparsed, because JSON allows numbers that Python's do not hold.
    raw_value: msgspec.Raw = msgspec.field(name="value")
    value_encoding: Literal["json", "text", "base64"] | None = None
    truncated: bool = False
    value_bytes: int | None = None
    """The full length of a truncated value."""
    withheld: bool = False

    @property
    def key_bytes(self) -> Key:
        return unspell(self.key, self.key_encoding)

    @property
    def value(self) -> Any:
        """Parsed JSON, a `str` for text, `bytes` for anything else, or None for a tombstone.

        Numbers are read as `json.loads` reads them, except that an integer too long for it is a `Decimal`.
        """
        value = json.loads(bytes(self.raw_value), parse_int=_integer)
        return base64.b64decode(value) if self.value_encoding == "base64" else value

    @property
    def value_text(self) -> str | None:
        """The value as the snapshot spells it: JSON digit for digit, text or base64."""
        if self.value_encoding == "json":
            return bytes(self.raw_value).decode()
        return msgspec.json.decode(self.raw_value, type=str | None)

    def __repr__(self) -> str:
        return (
            f"SampledRecord({self.topic}[{self.partition}]@{self.offset}, key={self.key!r}, "
            f"value={self.value!r}, probability={self.probability:.3g})"
        )


class Snapshot(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The sample of one key and window at one moment. The fields are those of the message."""

    version: int
    sampler: str
    generation: int
    key: str | None
    key_encoding: Literal["base64"] | None = None
    window: Window | None
    final: bool
    sequence: int
    published_at: int
    size: int
    seen: int
    part: Annotated[int, msgspec.Meta(ge=0)]
    parts: Annotated[int, msgspec.Meta(ge=1)]
    offsets: dict[str, dict[int, tuple[int, int]]] | None = None
    """The range [from, to) covered, by topic and partition. None with `--omit-offsets`."""
    gaps: tuple[tuple[str, int, int, int], ...]
    records: tuple[SampledRecord, ...]
    """In rank order, so any prefix is a fair smaller sample."""

    @classmethod
    def parse(cls, message: bytes | str) -> Self:
        """Read one message or one line of `show`. A message may be only a part: see `join`.

        Raises `NotASnapshot`, or `Failure` if a newer kreservoir wrote it.
        """
        try:
            snapshot = msgspec.json.decode(message, type=cls)
        except (ValueError, RecursionError) as error:
            _refuse_newer(_version_of(message))
            raise NotASnapshot(f"the message is not a snapshot: {error}") from None
        _refuse_newer(snapshot.version)
        return snapshot

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """The whole snapshot, as part 0 of 1, from all its parts in any order."""
        ordered = sorted(parts, key=lambda snapshot: snapshot.part)
        wholes = {(s.sampler, s.generation, s.key_bytes, s.window, s.sequence, s.parts) for s in ordered}
        if (
            len(wholes) != 1
            or len(ordered) != ordered[0].parts
            or any(s.part != i for i, s in enumerate(ordered))
        ):
            raise ValueError("these are not all the parts of one snapshot")
        records = tuple(record for part in ordered for record in part.records)
        return msgspec.structs.replace(ordered[0], parts=1, records=records)

    @property
    def key_bytes(self) -> Key:
        return unspell(self.key, self.key_encoding)

    def to_json(self) -> bytes:
        """One line of UTF-8, without its line end. Numbers in values keep every digit."""
        return msgspec.json.format(msgspec.json.encode(self), indent=-1)

    def columns(self) -> dict[str, list[Any]]:
        """The records as a table, for `pandas.DataFrame` or `polars.DataFrame`.

        Each field of a JSON value is a column such as `value.user.id`. A column holds one type and None;
        where the records disagree, it holds text.
        """
        from kreservoir.core.snapshot.rows import typed_columns

        return typed_columns([self])

    def rows(self) -> list[dict[str, Any]]:
        """The same table as `columns`, a record at a time.

        Polars guesses types from the first 100 rows, so give it `columns` or `infer_schema_length=None`.
        """
        columns = self.columns()
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def estimate(
        self,
        stat: str,
        source: str | None = None,
        *,
        where: str | Sequence[str] = (),
        confidence: float = 0.95,
    ) -> "Estimate":
        """A figure for all `seen` records, such as `estimate("p99", "value:ms", where="value:status=200")`.

        `stat` is `count`, `sum`, `mean` or a percentile. Raises `BadSettings` if the question is malformed.
        """
        from kreservoir.core.estimate.question import Question

        return Question.parse(stat, source, where, confidence).answer([self])


def spell(key: Key) -> tuple[str | None, Literal["base64"] | None]:
    """A key as a snapshot writes it, and its encoding."""
    try:
        return None if key is None else key.decode(), None
    except UnicodeDecodeError:
        return base64.b64encode(key or b"").decode(), "base64"


def unspell(text: str | None, encoding: str | None) -> bytes | None:
    """The bytes behind a key or a header's value."""
    if text is None:
        return None
    return base64.b64decode(text) if encoding == "base64" else text.encode()


def _integer(digits: str) -> int | Decimal:
    try:
        return int(digits)
    except ValueError:
        return Decimal(digits)


class _Versioned(msgspec.Struct):
    version: int


def _version_of(message: bytes | str) -> int:
    try:
        return msgspec.json.decode(message, type=_Versioned).version
    except (ValueError, RecursionError):
        return VERSION


def _refuse_newer(version: int) -> None:
    if version > VERSION:
        raise Failure(
            f"a snapshot is in format version {version}, and this kreservoir reads up to version {VERSION}. "
            "Upgrade kreservoir here."
        )
