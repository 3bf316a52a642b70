"""A stray quote never makes rows vanish without a word, and a file that quotes its cells is not affected."""

import csv
import io
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.edges.files.file import InputFile

TITLES = ['"Heroes', "plain", 'single 12"', "last"]


@pytest.fixture
def read(tmp_path):
    def read(text, name="rows.tsv"):
        (tmp_path / name).write_bytes(text.encode())
        return [list(json.loads(value).values()) for value in InputFile(tmp_path / name).values()]

    return read


def unquoted(rows, delimiter="\t", end="\n"):
    header = list("abc"[: len(rows[0])])
    return "".join(delimiter.join(map(str, row)) + end for row in [header, *rows])


@pytest.mark.parametrize("name", ["rows.tsv", "rows"])
@pytest.mark.parametrize(("delimiter", "end"), [("\t", "\n"), ("\t", "\r\n"), ("|", "\r")])
@pytest.mark.parametrize(
    "rows",
    [
        [[n, title] for n, title in enumerate(TITLES)],
        [[title, n] for n, title in enumerate(TITLES)],
        [[f"t{n}", title, "x, y"[: n + 2] + "z"] for n, title in enumerate(TITLES)],
        [[1, '"never closed'], [2, "b"], [3, "c"]],
        [[1, "a"], [2, '"in the last row']],
        [[1, '"Weird Al" Yankovic'], [2, '"'], [3, '"']],
    ],
    ids=["last", "first", "middle", "open", "end", "text after"],
)
def test_a_table_without_quoting_keeps_its_rows_and_their_quotes(read, caplog, rows, delimiter, end, name):
    assert read(unquoted(rows, delimiter, end), name) == rows
    [warning] = caplog.messages
    assert "stray quote" in warning


def test_a_stray_quote_far_down_is_found_and_named(read, caplog):
    rows = [[n, title] for n, title in enumerate(["x"] * 2000 + ['"Heroes'] + ["y"] * 2000 + ['12"'])]
    assert read(unquoted(rows)) == rows
    assert "line 2002, has a cell that begins with a stray quote" in caplog.text


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize(
    "rows",
    [
        [[1, 'say "hi"'], [2, "a\tb"], [3, '"Heroes']],
        [[1, "two\nlines"], [2, "a gap\n\n\n\n\n\n\nof blank lines"]],
        [[1, "a gap\n\n\n\n\n\n\nof blank lines"]],
        [["x", "two\nlines", "y"]],
        [["f", "def f():\n\treturn"]],
        [[1, "scores:\nann\tgood"]],
        [[1, 'say "hi"'], [2, "a list\n3\tthat looks like a row"]],
    ],
)
def test_a_table_that_is_really_quoted_is_read_as_it_was_written(read, caplog, rows, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter="\t", quoting=quoting).writerows(["abc"[: len(rows[0])], *rows])
    assert read(text.getvalue()) == rows
    assert "stray quote" not in caplog.text


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (unquoted(list(enumerate(TITLES)), ","), 2),
        (unquoted(list(enumerate(TITLES)), ", "), 2),
        (unquoted([(title, "x") for title in TITLES], ";"), 2),
        (unquoted([[title] for title in TITLES]), 2),
        ('a,b\n1,"Heroes\n2,""\n3,12"\n4,z\n', 2),
        ('a,b,c\nx,"y,7\n","y,"\nx,y,z\n', 2),
        ('a,"b\n1,x\n2,12"\n3,y\n4,z\n', 1),
    ],
)
def test_in_csv_the_standard_holds_and_a_warning_names_the_line(read, caplog, text, line):
    assert len(read(text, "rows.csv")) == 2
    assert f"line {line}, begins a quoted cell of several lines that look like rows" in caplog.text


@pytest.mark.parametrize("cell", ["12 Main St\nSpringfield, IL", '{\n""a"":1,\n""b"":2}', "one\ntwo"])
def test_an_ordinary_cell_of_several_lines_gets_no_warning(read, caplog, cell):
    assert read(f'a,b\n1,"{cell}"\n', "rows.csv") == [[1, cell.replace('""', '"')]]
    assert not caplog.text


CELL = st.sampled_from(['"a', 'a"', '"', '"a"', '"a" b', 'a "b"', "a", "7"])


@settings(suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(CELL, CELL, CELL), min_size=1), st.sampled_from(",;\t|"))
def test_no_row_is_lost_in_silence(read, caplog, rows, delimiter):
    caplog.clear()
    try:
        count = len(read(unquoted(rows, delimiter), "rows.csv"))
    except BadSettings:
        return
    assert count == len(rows) or caplog.text
