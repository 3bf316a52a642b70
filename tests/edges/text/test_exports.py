"""Exported files, as DuckDB, Polars and pandas read them."""

import json

import duckdb
import msgspec
import pandas
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.edges.text.output import follow_snapshots, print_snapshots
from tests.support.connect import ORDER, envelope, order
from tests.support.snapshots import snapshot


def with_duckdb(file, name):
    return [cell for (cell,) in duckdb.sql(f"select \"{name}\" from '{file}'").fetchall()]


def with_polars(file, name):
    return getattr(polars, f"read_{file.suffix[1:]}")(file)[name].to_list()


def with_pandas(file, name):
    column = getattr(pandas, f"read_{file.suffix[1:]}")(file)[name]
    return [None if pandas.isna(cell) else cell for cell in column.tolist()]


@pytest.fixture(params=[with_duckdb, with_polars, with_pandas])
def read(request):
    return request.param


@pytest.fixture(params=["parquet", "csv"])
def file(request, tmp_path):
    return tmp_path / f"sample.{request.param}"


def test_an_envelopes_logical_types_are_decoded(read, file):
    print_snapshots([snapshot([envelope(ORDER, order())])], file=file)
    assert read(file, "value.payload.total") == [12.5]
    assert read(file, "value.payload.rate") == [1.25]
    assert list(map(str, read(file, "value.payload.day"))) == ["2024-02-29"]
    assert file.suffix != ".csv" or ",2024-02-29T12:00:00,12.50,1.250" in file.read_text()


def test_columns_differ_by_more_than_case(read, file):
    values = [{"Amount": 7, "É": 1}, {"amount": 5, "é": 2}, {"AMOUNT": 9, "amount_2": 3, "Key": "x"}]
    print_snapshots([snapshot(values)], file=file)
    expected = {
        "value.amount": [None, 5, None],
        "value.amount_2": [None, None, 3],
        "value.Amount_3": [7, None, None],
        "value.AMOUNT_4": [None, None, 9],
        "value.É_2": [1, None, None],
        "value.Key": [None, None, "x"],
        "key": ["k"] * 3,
    }
    assert {name: read(file, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("numbers", "column"),
    [
        (["1.000000000000000001", "2.5"], ["1.000000000000000001", "2.5"]),
        (["1234567890123456789.25", "1"], ["1234567890123456789.25", "1"]),
        (["9007199254740993.0"], ["9007199254740993.0"]),
        (["1e-400"], ["1e-400"]),
        (["0e-99999999999999999999"], ["0e-99999999999999999999"]),
        (["0.30000000000000004", "12.50", "1.0E10", "5e-324"], [0.1 + 0.2, 12.5, 1e10, 5e-324]),
        (["0.10000000000000001", "1.000000000000000056e-01", "0.100000000000000000000"], [0.1] * 3),
    ],
)
def test_parquet_loses_no_digit_and_keeps_doubles(read, tmp_path, numbers, column):
    file = tmp_path / "sample.parquet"
    print_snapshots([snapshot([b'{"wei":%b}' % number.encode() for number in numbers])], file=file)
    assert read(file, "value.wei") == column


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["%r", "%.16e", "%.18e"]))
def test_any_double_stays_a_double(double, form):
    assert snapshot([b'{"x":%b}' % (form % double).encode()]).columns()["value.x"] == [double]


def open_and_final():
    return [snapshot(window=0), msgspec.structs.replace(snapshot(window=1), final=True)]


def test_a_file_says_which_windows_are_final(read, file):
    print_snapshots(open_and_final(), file=file)
    assert read(file, "final") == [False, True]


def test_an_empty_file_has_the_column_final(read, file):
    print_snapshots([], file=file)
    assert read(file, "final") == []


def test_lines_of_records_say_which_windows_are_final(capsys):
    print_snapshots(open_and_final(), "json", records=True)
    assert [json.loads(line)["final"] for line in capsys.readouterr().out.splitlines()] == [False, True]
    follow_snapshots(open_and_final(), "csv")
    assert [row.split(",")[-1] for row in capsys.readouterr().out.splitlines()] == ["final", "false", "true"]
