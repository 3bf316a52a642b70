"""`Snapshot`, the class that subscribers receive, with its methods for parsing, tables and estimates."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import msgspec

from kreservoir.core.errors import Failure
from kreservoir.core.formats.framing import Versioned
from kreservoir.core.formats.message import SnapshotMessage

if TYPE_CHECKING:
    from kreservoir.core.estimate.question import Estimate

VERSION = 1


class NotASnapshot(Failure):
    """The message was written by another program, or is damaged."""


class Snapshot(SnapshotMessage, frozen=True, kw_only=True, omit_defaults=True):
    """The sample of one key and window at one moment. The fields are those of the message."""

    @classmethod
    def parse(cls, message: bytes | str) -> Self:
        """Read one message, or one line of `kreservoir show`. A message may be only a part: see `join`.

        Raises `NotASnapshot`, or `Failure` if a newer kreservoir wrote it.
        """
        try:
            snapshot = msgspec.json.decode(message, type=cls)
        except (ValueError, RecursionError) as error:
            with suppress(ValueError, RecursionError):  # A newer format may have another shape.
                _refuse_newer(msgspec.json.decode(message, type=Versioned).version)
            raise NotASnapshot(f"the message is not a snapshot: {error}") from None
        _refuse_newer(snapshot.version)
        return snapshot

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """Join all the parts of a snapshot, given in any order. The result is part 0 of 1."""
        ordered = sorted(parts, key=lambda snapshot: snapshot.part)
        identities = {(s.sampler, s.generation, s.key_bytes, s.window, s.sequence) for s in ordered}
        is_complete = all((s.part, s.parts) == (i, len(ordered)) for i, s in enumerate(ordered))
        if len(identities) != 1 or not is_complete:
            raise ValueError("these are not all the parts of one snapshot")
        records = tuple(record for part in ordered for record in part.records)
        return msgspec.structs.replace(ordered[0], parts=1, records=records)

    def to_json(self) -> bytes:
        """Return one line of UTF-8 JSON, without a line end. Numbers in values keep every digit."""
        return msgspec.json.format(msgspec.json.encode(self), indent=-1)

    def columns(self) -> dict[str, list[Any]]:
        """Return the records as a table, for `pandas.DataFrame` or `polars.DataFrame`.

        Each field of a JSON value is a column such as `value.user.id`. A column holds one type and None.
        If the records have different types for a field, its column holds text.
        """
        from kreservoir.core.snapshot.rows import typed_columns

        return typed_columns([self])

    def rows(self) -> list[dict[str, Any]]:
        """Return the same table as `columns`, with one dictionary per record.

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
        """Estimate a statistic of all `seen` records: `estimate("p99", "value:ms", where="value:code=200")`.

        `stat` is `count`, `share`, `sum`, `mean` or a percentile. A malformed question raises `BadSettings`.
        """
        from kreservoir.core.estimate.question import Question

        return Question.parse(stat, source, where, confidence).answer([self])


def _refuse_newer(version: int) -> None:
    if version > VERSION:
        raise Failure(
            f"a snapshot is in format version {version}, and this kreservoir reads up to version {VERSION}. "
            "Upgrade kreservoir here."
        )
