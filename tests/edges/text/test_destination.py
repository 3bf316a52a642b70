import json
import os
import pty
import sys

import duckdb
import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import print_snapshots
from tests.support.snapshots import snapshot


def test_parquet_has_a_typed_column_for_each_field_and_drops_nothing(tmp_path):
    first = {"n": 1, "f": 1, "ok": True, "mixed": 1, "id": 2**63, "user": {"name": "ann"}, "tags": [1]}
    second = {"n": 2**62, "f": 0.5, "ok": None, "mixed": True, "id": 1}
    file = tmp_path / "sample.parquet"
    print_snapshots(iter([snapshot([first], seen=4), snapshot([second, b"text"], b"other")]), file=file)
    table = duckdb.sql(f"SELECT probability, value, columns('^value[.]') FROM '{file}'")
    kinds = dict(zip(table.columns[2:], map(str, table.types[2:]), strict=True))
    assert [kinds[f"value.{name}"] for name in ("n", "f", "ok", "mixed", "id")] == [
        "BIGINT",
        "DOUBLE",
        "BOOLEAN",
        "VARCHAR",
        "VARCHAR",
    ]
    assert table.fetchall() == [
        (0.25, json.dumps(first, separators=(",", ":")), 1, 1.0, True, "1", str(2**63), "ann", "[1]"),
        (1.0, json.dumps(second, separators=(",", ":")), 2**62, 0.5, None, "true", "1", None, None),
        (1.0, "text", *[None] * 7),
    ]


def test_no_snapshots_make_a_parquet_file_with_no_rows(tmp_path):
    print_snapshots([], file=tmp_path / "empty.parquet")
    assert duckdb.sql(f"SELECT count(probability) FROM '{tmp_path}/empty.parquet'").fetchall() == [(0,)]


@pytest.mark.parametrize("format", ["table", "json", "csv", "parquet"])
def test_a_file_is_replaced_whole_or_not_at_all(format, tmp_path, capsys):
    def interrupted():
        yield from [snapshot()] * 3
        raise KeyboardInterrupt

    file = tmp_path / "out"
    file.write_text("before")
    file.chmod(0o600)
    with pytest.raises(KeyboardInterrupt):
        print_snapshots(interrupted(), format, file=file)
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "before")
    print_snapshots([snapshot(key=b"marker")], format, file=file)
    assert (b"marker" in file.read_bytes(), file.stat().st_mode & 0o777, capsys.readouterr().out) == (
        True,
        0o600,
        "",
    )


def test_parquet_is_refused_where_it_does_not_belong(monkeypatch):
    screen, keyboard = pty.openpty()
    with open(keyboard, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        with pytest.raises(BadSettings, match="add -o FILE"):
            print_snapshots([snapshot()], "parquet")
    os.close(screen)
    with pytest.raises(BadSettings, match="use table, json or csv"):
        text_format("parquet")


def test_a_file_that_cannot_be_made_is_explained(tmp_path):
    for file, reason in ((tmp_path, "is a directory"), (tmp_path / "no" / "out", "no directory")):
        with pytest.raises(BadSettings, match=reason):
            print_snapshots([], file=file)


def test_records_come_one_a_line_with_their_reservoirs_key_and_every_digit(capsys):
    print_snapshots([snapshot([b'{"n":1.10}', b"x" * 999], b"\xff", seen=8)], "json", records=True)
    first, second = capsys.readouterr().out.splitlines()
    assert '"value":{"n":1.10}' in first
    line = json.loads(second)
    assert [
        line[name] for name in ("key", "key_encoding", "record_key", "probability", "offset", "value")
    ] == ["/w==", "base64", "/w==", 0.25, 1, "x" * 999]
