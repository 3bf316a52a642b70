"""Files as people, Windows and spreadsheets save them."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.edges.files.file import InputFile, zstd

CSV = 'city,amount,note\nZürich,1234.5,"a, b; c"\nKöln,-7,\n'
LINES = '{"city":"Zürich","amount":1234.5,"note":"a, b; c"}\n{"city":"Köln","amount":-7,"note":null}\n'
VALUES = LINES.splitlines()
TABS = "city\tamount\tnote\nZürich\t1234.5\ta, b; c\nKöln\t-7\t\n"
SEMICOLONS = 'city;amount;note\nZürich;1234,5;"a, b; c"\nKöln;-7;\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="rows.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return [value.decode() for value in InputFile(tmp_path / name, **options).values()]

    return read


@pytest.mark.parametrize(("name", "text"), [("a.csv", CSV), ("a.jsonl", LINES), ("a", CSV), ("a", LINES)])
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\r\n", 1),
        lambda text: text.replace("\n", "\n \n\n"),
        lambda text: "\n" + text.rstrip(),
        lambda text: text + "\x1a",
    ],
)
def test_encodings_and_line_ends_change_nothing(read, caplog, name, text, save):
    assert read(save(text), name) == VALUES
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        TABS,
        TABS.encode("utf-16"),
        TABS.replace("\t", "|"),
        SEMICOLONS,
        SEMICOLONS.replace("1234,5", "1.234,5"),
        SEMICOLONS.replace("1234,5", "1\xa0234,5"),
        SEMICOLONS.replace("1234,5", "1234.5"),
        "sep=;\r\n" + SEMICOLONS,
        CSV.replace("1234.5", '"1,234.5"'),
        CSV.replace("-7", "\u22127"),
        CSV + ",,\n,,\n",
        CSV.replace("\n", ",\n"),
        'city , amount , note\n Zürich , 1234.5, "a, b; c"\nKöln, -7, \n',
        '"city","amount","note"\n"Zürich","1234.5","a, b; c"\n"Köln","-7",""\n',
    ],
)
def test_delimiters_and_number_styles_change_nothing(read, caplog, text):
    assert read(text) == VALUES
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CSV.encode("cp1252"), "line 2, is not UTF-8"),
        (LINES.encode("cp1252"), "line 1, is not UTF-8"),
        ("Sales report\n\n" + CSV, "line 3, is taken for the header"),
        ("Sales report,,\n,,\n" + CSV, "line 3, is taken for the header"),
        ("Sales, by city\n" + SEMICOLONS, "line 2, is taken for the header"),
        ("# exported today, by hand\n" + CSV, "line 2, is taken for the header"),
        (CSV.replace("Köln", "\ufeffcity,amount,note\nKöln"), "line 3, repeats the header"),
        (CSV.replace("-7,", "-7"), "line 3, has fewer cells"),
    ],
)
def test_a_guess_gets_one_warning_with_its_line(read, caplog, text, warning):
    assert read(text, "rows.txt") == VALUES
    assert len(caplog.messages) == 1
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("cell", "spelled"),
    [
        *((number, number) for number in ("0", "-0", "1.10", "1e999", "12345678901234567890123")),
        *((text, f'"{text}"') for text in ("NA", "007", "NaN", "true", "null", "+4912", "1.", "1_000", "-")),
        *((text, f'"{text}"') for text in ("10.100.100.100", "555 123 456", "1.2.3", "\u0661", "e5")),
        *((code, f'"{code}"') for code in ("12E3", "0E8", "0e0", "1E5", "1234e56", "1e05", "3e45678")),
        *((number, number) for number in ("1e9", "1.2E4", "1E+05", "12e-3", "0E-8", "-12E3")),
        ("", "null"),
        (".5", "0.5"),
        ('"two\nlines"', '"two\\nlines"'),
        ('"say ""hi"""', '"say \\"hi\\""'),
        ("cut\0", '"cut\\u0000"'),
    ],
)
def test_a_cell_is_null_a_number_or_text(read, cell, spelled):
    assert read(f"50%,x\na,{cell}\n") == [f'{{"50%":"a","x":{spelled}}}']


@pytest.mark.parametrize("cell", ["(7.25)", "7.25-", "\uff17.\uff12\uff15"])
def test_a_number_that_filters_would_pass_over_gets_a_warning(read, caplog, cell):
    assert read(f"a,x\n(b),1-2\nb,{cell}\n")[1] == f'{{"a":"b","x":"{cell}"}}'
    assert "line 3, has a cell like (7.5)" in caplog.text


@pytest.mark.parametrize(
    ("text", "decimal", "value", "warned"),
    [
        ("a;x\nb;1,234\n", None, "1,234", True),
        ("a;x\nb;1.234\n", None, 1.234, True),
        ('a,x\nb,"1,234"\n', None, "1,234", True),
        ('a,x\nb,"1,5"\n', None, "1,5", True),
        ("a,x\nb,1.234\n", None, 1.234, False),
        ("a;x\n0,5;1.234\n", None, 1234, False),
        ("a;x\n0,5;1,234\n", None, 1.234, False),
        ("a;x\n0,5;10.100.100.100\n", None, "10.100.100.100", False),
        ("a;x\nb;1.234\n", "comma", 1234, False),
        ('a,x\nb,"1,234"\n', "point", 1234, False),
        ('a,x\nb,"1,5"\n', "comma", 1.5, False),
        ("a;x\n" + "b;1\n" * 1000 + "b;1,5\n", None, 1.5, False),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_doubtful_decimal_mark_is_never_guessed_silently(read, caplog, text, decimal, value, warned):
    assert json.loads(read(text, decimal=decimal)[-1])["x"] == value
    assert ("--decimal" in caplog.text) == warned


@pytest.mark.parametrize(
    ("text", "objects", "warning"),
    [
        ("", [], ""),
        ("a,b\n", [], ""),
        ('a\nx; y\n""\na\n', [{"a": "x; y"}, {"a": None}, {"a": "a"}], ""),
        (",a\n0,x\n", [{"column_1": 0, "a": "x"}], ""),
        ("a,b,c,d\n1,,,\n2,,,\n", [{"a": n, "b": None, "c": None, "d": None} for n in (1, 2)], ""),
        ('a\tb\n1\t"x;,;\n,;,;x"\n', [{"a": 1, "b": "x;,;\n,;,;x"}], ""),
        ("[a],[b]\n1,2\n", [{"[a]": 1, "[b]": 2}], ""),
        ("a,a,a_2\n1,2,3\n", [{"a": 1, "a_3": 2, "a_2": 3}], "line 1, names a column twice"),
        ("a,b\n1,2,3\n", [{"a": 1, "b": 2, "column_3": 3}], "line 2, has more cells"),
        (
            "a,b\n1,2,3,4,5\n6,7\n",
            [{"a": 1, "b": 2, **{f"column_{n}": n for n in (3, 4, 5)}}, {"a": 6, "b": 7}],
            "more",
        ),
        ("x,1\ny,2\n", [{"x": "y", "1": 2}], "line 1, is taken for the header, though it has numbers"),
        ("a,b\nTotal,2\n,\n", [{"a": "Total", "b": 2}], "line 2, looks like a row of totals"),
    ],
)
def test_an_odd_table_loses_no_cell(read, caplog, text, objects, warning):
    assert list(map(json.loads, read(text))) == objects
    assert warning in caplog.text
    assert bool(warning) == bool(caplog.text)


@pytest.mark.parametrize("broken", ['{"a":1},', '{"a":', "// a comment", "[" * 100_000], ids=len)
def test_a_line_that_is_not_json_stays_a_record(read, caplog, broken):
    lines = ['{"a":0}', broken, broken, "[1]"]
    assert read("\n".join(lines), "rows.jsonl") == lines
    assert len(caplog.messages) == 1
    assert "line 2, is not JSON" in caplog.text


LOGS = {
    "java": "2024-02-29 12:00:00,120 INFO [main] started on port 80\n"
    "2024-02-29 12:00:01,450 WARN [pool-1] slow reply, 3 s\n"
    "2024-02-29 12:00:02,001 INFO [main] ready\n",
    "access": '192.0.2.1 - - [29/Feb/2024:12:00:00 +0000] "GET /a HTTP/1.1" 200 12\n'
    '192.0.2.2 - - [29/Feb/2024:12:00:01 +0000] "GET /b HTTP/1.1" 404 0\n',
    "brackets": "[Thu Feb 29 12:00:00 2024] [notice] up\n[Thu Feb 29 12:00:01 2024] [error] down\n",
    "columns": "20240229-12:00:00:606|Step|3|changed 35\n20240229-12:00:01:615|Step|3|changed 36\n",
    "levels": "INFO started, port 80\nWARN slow, 3 s\n",
    "logfmt": 't=a msg="one, two"\nt=b msg="three, four"\n',
    "trace": 'Exception in thread "main"\n\tat a.B.c(B.java:1)\n\tat a.B.d(B.java:2)\n',
    "sentences": "starting the server\nlistening\nstopped by a signal\n",
}


@pytest.mark.parametrize("name", ["app", "app.log", "app.txt"])
@pytest.mark.parametrize("kind", LOGS)
def test_a_log_is_a_record_a_line(read, kind, name):
    assert read(LOGS[kind], name) == LOGS[kind].splitlines()


@pytest.mark.parametrize(
    ("text", "name", "format", "values", "hint"),
    [
        ("city\nNew York\n", "a.csv", "auto", ['{"city":"New York"}'], ""),
        ("city\nNew York\n", "a", "auto", ['{"city":"New York"}'], "--file-format text"),
        ("unit price\n4\n", "a", "auto", ['{"unit price":4}'], "--file-format text"),
        ("at,12:00\na,1\n", "a", "auto", ["at,12:00", "a,1"], "--file-format csv"),
        ("at,12:00\na,1\n", "a.csv", "auto", ['{"at":"a","12:00":1}'], "--file-format text"),
        ("a,b\n1,2\n", "a.csv", "text", ["a,b", "1,2"], ""),
        ("my city\nRome\n", "a.log", "csv", ['{"my city":"Rome"}'], ""),
        ('{\n "a": 1\n}\n{"a": 2}', "a", "json", ['{"a":1}', '{"a":2}'], ""),
        ('[{"a":1}]', "a", "jsonl", ['[{"a":1}]'], ""),
        ('[{"a":1}]\n[{"a":2}]', "a", "auto", ['[{"a":1}]', '[{"a":2}]'], ""),
        ("[]", "a.json", "auto", [], ""),
        ("", "a", "csv", [], ""),
    ],
)
def test_a_doubtful_format_names_the_flag_that_settles_it(read, caplog, text, name, format, values, hint):
    assert read(text, name, format=format) == values
    assert hint in caplog.text
    assert bool(hint) == bool(caplog.text)


@pytest.mark.parametrize("pack", [gzip.compress, zstd.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("text", [CSV, LINES, f"[{','.join(VALUES)}]"], ids=["csv", "lines", "array"])
def test_a_compressed_file_is_read_in_all_its_members(read, pack, text):
    data = text.encode()
    assert read(pack(data[:20]) + pack(data[20:]), "rows.gz") == VALUES


@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_is_read_as_a_stream(tmp_path, indent):
    rows = [{"n": n, "text": '], {"é ' * 20} for n in range(20_000)]
    (tmp_path / "rows").write_text(json.dumps(rows, indent=indent))
    file = InputFile(tmp_path / "rows")
    values = file.values()
    first = next(values)
    assert file.fraction_read() < 0.5
    assert list(map(json.loads, [first, *values])) == rows


@pytest.mark.parametrize(
    ("second", "warned"),
    [(",degC", True), ("name,(K)", True), ("east,NA", False), ("east,", False), ("east,1", False)],
)
def test_a_row_of_units_is_named_and_kept(read, caplog, second, warned):
    assert len(read(f"site,temp\n{second}\nnorth,4.5\nsouth,9\n")) == 3
    assert ("line 2, looks like a row of units" in caplog.text) == warned


def test_a_legacy_code_page_can_be_named(read):
    assert read("город\nЖилищ\n".encode("cp1251"), encoding="cp1251") == ['{"город":"Жилищ"}']


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("city\nЖилищ\n".encode("cp1251"), "line 2, is not UTF-8 text; .* --encoding"),
        ('a,b\n1,2\n3,"open\n4,5\n', "line 3, has a quote that does not end its cell"),
        ('a,b\n1,"open\n2,"shut"\n', "line 2, has a quote that does not end its cell"),
        ("1,2\n3,4\n", "line 1, has only numbers"),
        ('[{"a":1},\n{"a":2}', "line 2, is not JSON: the array is cut short"),
        ('[\n{"a":1}\n{"a":2}]', "line 3, is not JSON: a comma is missing"),
        ('[{"a":1},\n{"a":}]', "line 2, is not JSON: expecting value"),
        ('{\n  "a": 1\n}', "goes on over several lines.*--file-format json"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short or damaged"),
        (b"PK\x03\x04\x14\0", "save it as CSV"),
        (b"\x7fELF\x02\x01\x01\0\0", "is not text"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(BadSettings, match=f"^rows.*{cause}"):
        read(content, "rows", format="csv" if "quote" in cause else "auto")


def test_progress_is_the_share_of_the_bytes_and_no_record_is_from_the_future(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text(LINES * 5000)
    os.utime(path, (2**32, 2**32))
    file = InputFile(path)
    assert 0 < file.fraction_read() < 0.5
    assert (len(list(file.values())), file.fraction_read()) == (10_000, 1)
    assert file.timestamp <= time.time() * 1000


REUSING_THE_FILE = settings(suppress_health_check=list(HealthCheck), deadline=None)
TEXT = st.text('ab,;|\t"\n\r é').map("x{}x".format)


@REUSING_THE_FILE
@given(st.lists(st.tuples(TEXT, st.integers(), TEXT), min_size=1), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_wrote_is_read_back(read, rows, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(["abc", *rows])
    assert [tuple(json.loads(value).values()) for value in read(text.getvalue())] == rows


@REUSING_THE_FILE
@given(st.text('a1.,;\t"\n\r -e#%\x1a\xa0', max_size=40))
def test_any_text_gives_json_objects_or_a_clear_refusal(read, text):
    try:
        values = read(text)
    except BadSettings:
        return
    assert all(isinstance(json.loads(value), dict) for value in values)


@pytest.mark.parametrize("padding", ["", "x"])
def test_a_long_first_line_is_not_taken_for_json_over_several_lines(read, padding):
    line = f'{{"a{padding}":[{"1," * 600_000}1]}}'
    assert read(line, "a.jsonl") == [line]


LONG_LINES = {
    "an object": f'{{"a":[{"1," * 600_000}1]}}',
    "white space": f'{{"a":[1,{" " * 1_200_000}2]}}',
    "an array of numbers": f"[{'1,' * 600_000}1]",
    "an array of objects": "[" + '{"a":1},' * 150_000 + "{}]",
}
PACKERS = {"": bytes, ".gz": gzip.compress, ".zst": zstd.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


@pytest.mark.parametrize("suffix", PACKERS)
@pytest.mark.parametrize("kind", LONG_LINES)
def test_a_long_first_line_is_one_record_in_every_compression(read, caplog, kind, suffix):
    lines = [LONG_LINES[kind], '{"a":2}']
    assert read(PACKERS[suffix]("\n".join(lines).encode()), f"a.jsonl{suffix}") == lines
    assert not caplog.text


def test_without_a_name_to_go_by_a_long_first_array_is_a_line_or_gets_a_warning(read, caplog):
    assert len(read(LONG_LINES["an array of numbers"] + "\n[2]", "a")) == 2
    assert len(read(LONG_LINES["an array of objects"], "a")) == 150_001
    assert not caplog.text
    assert len(read(LONG_LINES["an array of objects"] + "\n[{}]", "a")) == 150_002
    assert "--file-format jsonl" in caplog.text


def test_a_long_cell_does_not_hide_the_rows_below_it_from_detection(read):
    csv.field_size_limit(128 << 10)  # This is the limit in a new process.
    assert json.loads(read(f"a;b\n{'x' * 200_000};1.234\ny;2,5\n")[0])["b"] == 1234


def test_the_rows_of_a_pipe_are_dated_now(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(path, "r+b", buffering=0) as pipe:
        pipe.write(b'{"a":1}\n' * 1001)
        os.utime(path, (0, 0))  # This is the time of every pipe on Windows.
        assert InputFile(path).timestamp > (time.time() - 3600) * 1000


def test_a_long_value_in_a_json_file_loses_only_its_white_space(read):
    long = {"rows": [{"text": 'a ]\\" b', "n": [n]} for n in range(100_000)]}
    compact = json.dumps(long, separators=(",", ":"))
    assert read(json.dumps([long, {"a": 1}], indent=1), "a.json") == [compact, '{"a":1}']
