import csv
import io
import json
import sys

import pytest
from rich.cells import cell_len

from kreservoir.edges.text.output import follow_snapshots, print_snapshots
from tests.support.snapshots import snapshot

CONTROLS = "\x1b[2J\x1b]0;title\x07\x9b31m\x08\r\x7f\u202e\u2028\x85"


def test_without_a_terminal_each_snapshot_is_a_line_of_json(capsys):
    print_snapshots([snapshot([b"1.10"]), snapshot([b"1e999"], "ключ".encode())])
    first, second = capsys.readouterr().out.splitlines()
    assert '"value":1.10,' in first
    assert '"value":1e999,' in second
    assert json.loads(second)["key"] == "ключ"


def test_a_table_has_a_row_for_each_snapshot_and_tells_lookalike_keys_apart(capsys):
    keys = [None, b"null", b"", b"\xff", b"base64:/w==", b"[bold]x[/]:smile:"]
    print_snapshots([snapshot([b"[red]hi"], key, seen=1234) for key in keys], "table")
    assert capsys.readouterr().out.splitlines() == [
        "KEY                 SEEN  SAMPLED  ONE OF THEM",
        "null               1,234        1  [red]hi",
        '"null"             1,234        1  [red]hi',
        '""                 1,234        1  [red]hi',
        "base64:/w==        1,234        1  [red]hi",
        '"base64:/w=="      1,234        1  [red]hi',
        "[bold]x[/]:smile:  1,234        1  [red]hi",
    ]


def test_a_table_of_one_snapshot_lists_its_records(capsys):
    print_snapshots([snapshot([{"a": 1}, None, b"\xff"], seen=12, window=0)], "table")
    assert capsys.readouterr().out.splitlines() == [
        "k 1970-01-01T00:00:00Z +1h: 3 sampled of 12 seen",
        "ORIGIN   TIME                  PROBABILITY  VALUE",
        'in[0]@0  2023-11-14T22:13:20Z         0.25  {"a": 1}',
        "in[0]@1  2023-11-14T22:13:20Z         0.25  (tombstone)",
        "in[0]@2  2023-11-14T22:13:20Z         0.25  base64:/w==",
    ]


def test_a_terminal_gets_a_table_that_fits_it(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    print_snapshots([snapshot(["値".encode() * 300], key) for key in (b"a", "鍵".encode() * 200)])
    title, *rows = capsys.readouterr().out.splitlines()
    assert title.startswith("KEY")
    assert [cell_len(row) for row in rows] == [60, 60]


def test_a_window_beyond_the_calendar_is_shown_as_a_number(capsys):
    print_snapshots([snapshot(window=2**60)], "table")
    assert f"k {2**60} +1h" in capsys.readouterr().out


@pytest.mark.parametrize("format", ["table", "json", "csv"])
@pytest.mark.parametrize("show", [print_snapshots, follow_snapshots])
@pytest.mark.parametrize("count", [1, 2])
def test_no_control_character_reaches_a_terminal(capsys, format, show, count):
    embedded = json.dumps({CONTROLS: CONTROLS}, ensure_ascii=False).encode()
    sample = snapshot(
        [CONTROLS.encode(), embedded], CONTROLS.encode(), headers=[(CONTROLS, CONTROLS.encode())]
    )
    show([sample] * count, format)
    out = capsys.readouterr().out
    assert "title" in out
    assert out.replace("\r\n", "").replace("\n", "").isprintable()
    if format == "json":
        assert json.loads(out.splitlines()[0]) == json.loads(sample.to_json())


def test_csv_has_a_row_for_each_record_and_a_column_for_each_field(capsys):
    print_snapshots([snapshot([b'{"n":-1.50}'], seen=4), snapshot([{"s": 'a,"b"\r\nc'}, None], b"b")], "csv")
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out, newline="")))
    assert [(row["key"], row["probability"], row["value.n"], row["value.s"]) for row in rows] == [
        ("k", "0.25", "-1.50", ""),
        ("b", "1.0", "", 'a,"b"\r\nc'),
        ("b", "1.0", "", ""),
    ]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", " =1", "\r\n=1", "\uff1d1"])
def test_no_csv_cell_can_run_as_a_formula(capsys, text):
    print_snapshots([snapshot([text.encode(), {"x": text}], text.encode())], "csv")
    first, second = csv.DictReader(io.StringIO(capsys.readouterr().out, newline=""))
    assert first["key"] == first["record_key"] == first["value"] == second["value.x"] == f"'{text}"


@pytest.mark.parametrize(
    ("format", "spelling"), [("table", b"\\u9375"), ("json", "鍵".encode()), ("csv", "鍵".encode())]
)
def test_an_ascii_locale_loses_nothing(monkeypatch, format, spelling):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    print_snapshots([snapshot(key="鍵".encode())], format)
    assert spelling in raw.getvalue()


def test_a_long_line_of_json_is_escaped_throughout(capsys):
    text = "🙂\u2028é" * 25_000
    print_snapshots([snapshot([text.encode()])], "json")
    [line] = capsys.readouterr().out.splitlines()
    assert json.loads(line)["records"][0]["value"] == text


def test_a_table_of_large_records_is_printed_before_all_of_them_are_read(capsys):
    def snapshots():
        yield from [snapshot([b"x" * 200_000] * 10)] * 3
        assert capsys.readouterr().out

    print_snapshots(snapshots(), "table", records=True)
