"""A few plain rows on standard output, in the format that was asked for."""

from collections.abc import Sequence

import msgspec

from kreservoir.core.snapshot.rows import Cell
from kreservoir.edges.text.output import write_csv, write_json
from kreservoir.edges.text.table import Column, Table


def print_rows(names: Sequence[str], rows: Sequence[Sequence[Cell]], format: str) -> None:
    match format:
        case "json":
            for row in rows:
                write_json(msgspec.json.encode(dict(zip(names, row, strict=True))))
        case "csv":
            write_csv([names, *rows])
        case _:
            Table([Column(name.replace("_", " ")) for name in names]).print(
                list(map(_label, row)) for row in rows
            )


def _label(cell: Cell) -> str:
    return ("yes" if cell else "no") if isinstance(cell, bool) else "" if cell is None else str(cell)
