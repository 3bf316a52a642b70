import json
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pytest

from kreservoir.core.fields.budget import OverBudgetError
from kreservoir.edges.schemas.avro import reader_for
from kreservoir.edges.schemas.frames import Schema, SchemaPayload
from tests.support.registry import FakeRegistry
from tests.support.schemas import Writer, record_schema
from tests.support.wire import varint

MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2}
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
NODE = record_schema("Node", next=["null", "Node"])
MOSTLY_NULLS = record_schema("Sparse", flag="boolean", **{f"n{n}": "null" for n in range(1000)})


def array_of(items):
    return {"type": "array", "items": items}


def doubling(levels):
    """A record that takes no bytes and has 2^levels values."""
    if not levels:
        return record_schema("R0")
    return record_schema(f"R{levels}", a=doubling(levels - 1), b=f"R{levels - 1}")


@pytest.fixture(scope="module")
def writer():
    with FakeRegistry() as registry:
        yield Writer({"url": registry.url}, "t")


def read(schema, data):
    return reader_for(Schema(json.dumps(schema), {}))(SchemaPayload(data)).json


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        (["null", "string"], "é\n", '"é\\n"'),
        (["null", "string"], None, "null"),
        (["null", record_schema("Inner", n="long")], {"n": 2**63 - 1}, '{"n":9223372036854775807}'),
        ("float", 0.1, "0.1"),
        ("double", float("nan"), "null"),
        ("bytes", b"\xff\x00", '"/wA="'),
        ({"type": "fixed", "name": "Two", "size": 2}, b"ab", '"YWI="'),
        ({"type": "enum", "name": "State", "symbols": ["NEW", "PAID"]}, "PAID", '"PAID"'),
        ({"type": "map", "values": {"type": "array", "items": "boolean"}}, {"a": [True]}, '{"a":[true]}'),
        (MONEY, Decimal("-12345678901234567890.10"), "-12345678901234567890.10"),
        (MONEY | {"type": "fixed", "name": "Cents", "size": 16}, Decimal("0.05"), "0.05"),
        (MILLIS, datetime(2024, 2, 29, 12, 0, 0, 123000, UTC), '"2024-02-29T12:00:00.123000Z"'),
        (MILLIS, 2**63 - 1, "9223372036854775807"),
        ({"type": "long", "logicalType": "local-timestamp-micros"}, 1, '"1970-01-01T00:00:00.000001"'),
        ({"type": "int", "logicalType": "date"}, date(2024, 2, 29), '"2024-02-29"'),
        ({"type": "int", "logicalType": "time-millis"}, time(12, 30), '"12:30:00"'),
        ({"type": "string", "logicalType": "uuid"}, uuid.UUID(int=1), f'"{uuid.UUID(int=1)}"'),
        ({"type": "long", "logicalType": "unheard-of"}, 5, "5"),
        (NODE, {"next": {"next": None}}, '{"next":{"next":null}}'),
    ],
)
def test_each_type_is_readable(writer, kind, value, text):
    schema = record_schema("Outer", field=kind)
    assert read(schema, writer.avro(schema, {"field": value})[5:]).decode() == f'{{"field":{text}}}'


def test_a_malformed_uuid_stays_text(writer):
    # From version 1.15, fastavro refuses to write such a UUID. A plain string has the same bytes.
    payload = writer.avro(record_schema("Outer", field="string"), {"field": "none"})[5:]
    schema = record_schema("Outer", field={"type": "string", "logicalType": "uuid"})
    assert read(schema, payload) == b'{"field":"none"}'


def test_a_decimal_of_a_megabyte_stays_in_base64():
    assert read(MONEY, varint(1_200_000) + b"\xff" * 1_200_000) == b'"%b"' % (b"/" * 1_600_000)


def test_a_schema_need_not_be_a_record(writer):
    assert read("string", writer.avro("string", "tenant-7")[5:]) == b'"tenant-7"'


def test_the_json_encoding_is_shown_like_the_binary_one():
    reader = reader_for(Schema(json.dumps(record_schema("R", name=["null", "string"], at=MILLIS)), {}))
    read = reader(SchemaPayload(b'{"name":{"string":"a"},"at":0}', is_json=True))
    assert read.json == b'{"name":"a","at":"1970-01-01T00:00:00Z"}'


def test_a_large_payload_within_the_budget_is_read():
    data = varint(300_000) + b"\2" * 300_000 + b"\0"
    assert json.loads(read(array_of("int"), data)) == [1] * 300_000


def test_two_references_may_share_a_third():
    money = Schema(json.dumps(record_schema("Money", cents="int")), {})
    sides = {
        it: Schema(json.dumps(record_schema(it, sum="Money")), {"Money": money}) for it in ("Net", "Tax")
    }
    reader = reader_for(Schema(json.dumps(record_schema("Bill", net="Net", tax="Tax")), sides))
    assert json.loads(reader(SchemaPayload(varint(1) + varint(2))).json) == {
        "net": {"sum": {"cents": 1}},
        "tax": {"sum": {"cents": 2}},
    }


@pytest.mark.parametrize(
    ("schema", "data", "error"),
    [
        ("long", b"\2\2", ValueError),
        ("string", varint(2**40) + b"short", EOFError),
        (NODE, b"\2" * 200_000 + b"\0", RecursionError),
        ({"type": "array", "items": "null"}, varint(2**62) + b"\0", ValueError),
        ({"type": "array", "items": record_schema("Empty")}, varint(2**62) + b"\0", ValueError),
        (array_of("boolean"), varint(10**7) + bytes(10**7 + 1), OverBudgetError),
        (array_of(MOSTLY_NULLS), varint(20_000) + bytes(20_001), OverBudgetError),
        (doubling(40), b"", ValueError),
    ],
    ids=[
        "left over",
        "cut short",
        "deep",
        "endless nulls",
        "endless records",
        "many values",
        "many nulls",
        "doubling records",
    ],
)
def test_a_payload_that_could_crash_or_stall_the_reader_is_refused(schema, data, error):
    with pytest.raises(error):
        read(schema, data)
