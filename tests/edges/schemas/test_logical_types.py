"""Avro's own logical types, from bytes that are put together here and so owe nothing to fastavro."""

import json
import struct

import pytest

from kreservoir.core.fields import typed
from kreservoir.edges.schemas.avro import reader_for
from kreservoir.edges.schemas.frames import Schema, SchemaPayload
from tests.support.connect import ANY_SCALE, DATE, DAY, NOON_S, TWELVE_FIFTY, avro_schema
from tests.support.schemas import record_schema
from tests.support.wire import varint

NANOS = NOON_S * 10**9


def logical(base, name, /, **more):
    return {"type": base, "logicalType": name, **more}


def fixed(name, size):
    return logical("fixed", name, name="Fixed", size=size)


def sized(data):
    return varint(len(data)) + data


def read(schema, data, **options):
    payload = reader_for(Schema(json.dumps(schema), {}))(SchemaPayload(data, **options)).json
    return typed.decode(payload, typed.types_of(payload)).decode()


@pytest.mark.parametrize(
    ("kind", "data", "text"),
    [
        (logical("long", "timestamp-nanos"), varint(NANOS + 1), '"2024-02-29T12:00:00.000000001Z"'),
        (logical("long", "timestamp-nanos"), varint(NANOS + 1000), '"2024-02-29T12:00:00.000001Z"'),
        (logical("long", "local-timestamp-nanos"), varint(NANOS), '"2024-02-29T12:00:00"'),
        (logical("long", "timestamp-micros"), b"\1", '"1969-12-31T23:59:59.999999Z"'),
        (logical("long", "local-timestamp-millis"), varint(5), '"1970-01-01T00:00:00.005000"'),
        (logical("long", "time-micros"), varint(3_600_000_001), '"01:00:00.000001"'),
        (fixed("duration", 12), struct.pack("<III", 14, 3, 4_005), '"P14M3DT4.005S"'),
        (fixed("uuid", 16), bytes(range(16)), '"00010203-0405-0607-0809-0a0b0c0d0e0f"'),
        (logical("bytes", "big-decimal"), sized(sized(TWELVE_FIFTY) + varint(2)), "12.50"),
        (logical("bytes", "big-decimal"), sized(sized(b"\xff") + b"\3"), "-100"),
        (logical("bytes", "decimal", precision=9), sized(TWELVE_FIFTY), "1250"),
        (logical("bytes", "decimal", precision=9, scale=8), sized(b"\0"), "0.00000000"),
        # These do not fit their types, or have a base type that the specification does not allow.
        (logical("int", "date"), varint(2**31 - 1), "2147483647"),
        (logical("int", "time-millis"), b"\1", "-1"),
        (fixed("duration", 2), TWELVE_FIFTY, '"BOI="'),
        (fixed("uuid", 2), TWELVE_FIFTY, '"BOI="'),
        (logical("bytes", "big-decimal"), sized(TWELVE_FIFTY), '"BOI="'),
        (logical("bytes", "big-decimal"), sized(b""), '""'),
        (logical("long", "date"), varint(DAY), "19782"),
        (logical("int", ["date"]), varint(DAY), "19782"),
    ],
)
def test_each_logical_type_is_readable(kind, data, text):
    assert read(record_schema("R", x=kind), data) == f'{{"x":{text}}}'


@pytest.mark.parametrize("is_recursive", [False, True])
def test_logical_types_are_found_in_arrays_maps_unions_and_named_types(is_recursive):
    # Connect leaves `connect.name` out if `connect.meta.data` is false.
    decimal = record_schema("VariableScaleDecimal", scale="int", value="bytes")
    schema = record_schema(
        "R",
        days={"type": "array", "items": ["null", "string", avro_schema(DATE)]},
        first=decimal | {"namespace": "io.debezium.data"},
        rates={"type": "map", "values": ANY_SCALE["name"]},
        next=["null", "R" if is_recursive else "int"],
    )
    days = varint(2) + varint(2) + varint(DAY) + varint(0) + b"\0"
    rates = varint(1) + sized(b"a") + varint(1) + sized(TWELVE_FIFTY) + b"\0"
    assert read(schema, days + varint(2) + sized(TWELVE_FIFTY) + rates + b"\0") == (
        '{"days":["2024-02-29",null],"first":12.50,"rates":{"a":125.0},"next":null}'
    )


def test_a_plain_branch_of_a_union_does_not_get_the_type_of_another():
    schema = {"type": "array", "items": ["long", avro_schema(DATE)]}
    data = varint(2) + varint(0) + varint(DAY) + varint(1) + varint(DAY) + b"\0"
    assert read(schema, data) == '[19782,"2024-02-29"]'


def test_a_payload_that_is_too_deep_to_have_fields_is_left_as_written():
    schema = record_schema("Node", next=["Node", avro_schema(DATE)])
    assert read(schema, bytes(120) + varint(1) + varint(DAY)) == '{"next":' * 121 + "19782" + "}" * 121


def test_masks_see_a_uuid_as_text_so_that_its_hash_is_the_same_in_every_topic():
    reader = reader_for(Schema(json.dumps(fixed("uuid", 16)), {}))
    assert reader(SchemaPayload(bytes(16))).json == b'"00000000-0000-0000-0000-000000000000"'


def test_the_json_encoding_has_the_same_logical_types():
    schema = record_schema("R", day=["null", avro_schema(DATE)])
    assert read(schema, b'{"day":{"int":19782}}', is_json=True) == '{"day":"2024-02-29"}'
