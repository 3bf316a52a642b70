from functools import partial

import pandas
import polars
import pytest

from kreservoir.core.snapshot.rows import COLUMNS, MAX_FIELDS
from tests.support.snapshots import snapshot


def test_a_row_has_the_records_probability_and_a_column_for_each_field():
    value = {"total": 12.5, "user": {"id": 7, "new": True}, "user.id": "x", "tags": ["a", 1.5], "none": {}}
    [row] = snapshot([value], seen=4).rows()
    assert (row["key"], row["seen"], row["probability"], row["offset"]) == ("k", 4, 0.25, 0)
    assert {name: row[name] for name in row if name not in COLUMNS} == {
        "value.total": 12.5,
        "value.user.id": 7,
        "value.user.new": True,
        'value."user.id"': "x",
        "value.tags": '["a",1.5]',
        "value.none": "{}",
    }


@pytest.mark.parametrize(
    ("fields", "column"),
    [
        ([b"1", b"null", b"9007199254740993"], [1, None, 9007199254740993]),
        ([b"1", b"2.5"], [1.0, 2.5]),
        ([b"1.50", b'"NA"', b"true"], ["1.50", "NA", "true"]),
        ([b"0.5", b"9007199254740993"], ["0.5", "9007199254740993"]),
        ([b"1", b"1e999"], ["1", "1e999"]),
        ([b"1", b"9" * 5000], ["1", "9" * 5000]),
    ],
)
def test_a_column_has_one_type_and_rounds_no_integer(fields, column):
    found = snapshot([b'{"x":%b}' % field for field in fields]).columns()["value.x"]
    assert [(type(cell), cell) for cell in found] == [(type(cell), cell) for cell in column]


@pytest.mark.parametrize(
    ("frame", "shape"),
    [
        (pandas.DataFrame, "columns"),
        (pandas.DataFrame, "rows"),
        (polars.DataFrame, "columns"),
        (partial(polars.DataFrame, infer_schema_length=None), "rows"),
    ],
)
def test_data_frames_take_a_ragged_sample_directly(frame, shape):
    ragged = [{"n": 2.5, "late": "x"}, {"n": 1, "id": 10**30}, b"text", b"\xff", None, [1]]
    table = frame(getattr(snapshot([{"n": 1}] * 150 + ragged, seen=312), shape)())
    assert table.shape == (156, len(COLUMNS) + 3)
    assert table["value.n"].sum() == 153.5
    assert table["value.late"][150] == "x"
    assert (1 / table["probability"]).sum() == 312


def test_values_that_use_ids_as_names_do_not_make_endless_columns(caplog):
    columns = snapshot([{f"{n}-{i}": 1 for i in range(300)} for n in range(5)]).columns()
    assert len(columns) == len(COLUMNS) + MAX_FIELDS
    assert "only the first 1000 fields get a column" in caplog.text
    assert '"4-299"' in columns["value"][4]
