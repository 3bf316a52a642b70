"""Writes rows as a Parquet file, a row group at a time. Importing this module needs the extra `parquet`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from kreservoir.core.snapshot.rows import Cell

_ARROW = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_GROUP_BYTES = 8 << 20
_CELL_BYTES = 24


def write_parquet(columns: Mapping[str, type], rows: Iterable[Sequence[Cell]], out: BinaryIO) -> None:
    schema = pa.schema([(name, _ARROW[kind]) for name, kind in columns.items()])
    with pq.ParquetWriter(out, schema, compression="zstd") as writer:
        group, group_bytes = [], 0
        for row in rows:
            group.append(row)
            group_bytes += _CELL_BYTES * len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
            if group_bytes >= _GROUP_BYTES:
                writer.write_batch(_batch(schema, group))
                group, group_bytes = [], 0
        if group:
            writer.write_batch(_batch(schema, group))


def _batch(schema: pa.Schema, rows: Sequence[Sequence[Cell]]) -> pa.RecordBatch:
    return pa.record_batch(list(map(pa.array, zip(*rows, strict=True), schema.types)), schema=schema)
