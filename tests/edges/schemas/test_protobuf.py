import json

import pytest
from confluent_kafka.schema_registry.confluent.types.decimal_pb2 import Decimal

from kreservoir.core.fields.budget import OverBudgetError
from kreservoir.edges.schemas.decoder import RegistryDecoder
from kreservoir.edges.schemas.frames import Schema, SchemaPayload
from kreservoir.edges.schemas.protobuf import reader_for
from tests.support.registry import FakeRegistry
from tests.support.schemas import Writer, proto_class
from tests.support.wire import varint

EMPTY = {"region": "", "total": 0, "state": "NEW", "token": "", "lines": [], "rates": {}}


@pytest.fixture(scope="module")
def through():
    """The fake hands out descriptors, as Confluent's registry does."""
    with FakeRegistry() as registry:
        writer, decoder = Writer({"url": registry.url}, "t"), RegistryDecoder({"url": registry.url})
        yield lambda message: json.loads(decoder.decode(writer.protobuf(message)))


def test_each_type_is_readable(through):
    fields = {
        "total": 2**63 - 1,
        "customer": {"user_name": "é", "email": ""},
        "state": "PAID",
        "lines": [{"sku": "a"}],
        "rates": {"vat": 0.1},
    }
    order = proto_class("Order")(**fields, token=b"\xff\0", placed_at={"seconds": 60}, points={"value": 7})
    assert through(order) == EMPTY | fields | {
        "token": "/wA=",
        "placed_at": "1970-01-01T00:01:00Z",
        "points": 7,
    }


def test_zeros_are_shown_and_unset_messages_are_not(through):
    assert through(proto_class("Order")()) == EMPTY


def test_what_has_no_name_stays_a_number(through):
    shown = through(proto_class("Order")(state=9, placed_at={"seconds": 2**62}))
    assert (shown["state"], shown["placed_at"]) == (9, {"seconds": 2**62, "nanos": 0})


def test_the_payload_says_which_message_it_is(through):
    assert through(proto_class("Ping")(id="first")) == {"id": "first"}
    assert through(proto_class("Order.Line")(sku="nested")) == {"sku": "nested"}


def test_an_any_is_unpacked_or_else_loses_its_bytes(through):
    order = proto_class("Order")()
    order.extra.Pack(proto_class("Ping")(id="a"))
    assert through(order)["extra"] == {"@type": "type.googleapis.com/shop.Ping", "id": "a"}
    order.extra.type_url = "example.com/Unknown"
    assert through(order)["extra"] == {"@type": "example.com/Unknown"}


@pytest.fixture(scope="module")
def read_price():
    text = """syntax = "proto3";
        import "confluent/type/decimal.proto";
        message Price { confluent.type.Decimal amount = 1; }"""
    read = reader_for(Schema(text, {}))
    return lambda data: read(SchemaPayload(data)).json


def test_a_schema_may_be_text_and_a_decimal_keeps_its_digits(read_price):
    amount = Decimal(value=(-1250).to_bytes(2, signed=True), scale=2).SerializeToString()
    assert read_price(b"\0\x0a" + bytes([len(amount)]) + amount) == b'{"amount":-12.50}'


@pytest.mark.parametrize("data", [b"\1", b"\2\x08", b"\xff" * 9, b"\0\x0a\x7fshort"])
def test_a_corrupt_payload_is_refused(read_price, data):
    with pytest.raises(ValueError, match="fits none"):
        read_price(data)


@pytest.fixture(scope="module")
def read_tree():
    wide = "".join(f"string s{n} = {n};" for n in range(4, 100))
    text = f"""syntax = "proto3";
        import "google/protobuf/any.proto";
        message Tree {{ repeated Tree trees = 1; repeated int32 numbers = 2;
            google.protobuf.Any any = 3; {wide} }}"""
    read = reader_for(Schema(text, {}))
    return lambda data: json.loads(read(SchemaPayload(b"\0" + data)).json)


def field(number, data):
    # `varint` doubles its argument for the zigzag, and -n becomes 2n - 1.
    return (
        bytes([number << 3 | 2])
        + varint(len(data) // 2 if len(data) % 2 == 0 else -(len(data) + 1) // 2)
        + data
    )


def test_a_large_payload_within_the_budget_is_read(read_tree):
    tree = read_tree(field(1, field(4, b"x" * 500)) * 1000 + field(2, b"\1" * 100_001))
    assert (len(tree["trees"]), len(tree["numbers"])) == (1000, 100_001)


def in_anys(data, depth):
    for _ in range(depth):
        data = field(3, field(1, b"/Tree") + field(2, data))
    return data


@pytest.mark.parametrize(
    "data",
    [
        field(1, b"") * 50_000,
        field(1, field(2, b"\1" * 1_000_000)),
        in_anys(field(1, b"") * 50_000, 1),
        in_anys(field(4, b"x" * 1_000_000), 50),
    ],
    ids=["empty messages", "packed numbers", "in an Any", "nested Anys"],
)
def test_a_payload_with_too_many_values_is_refused(read_tree, data):
    with pytest.raises(OverBudgetError):
        read_tree(data)


def test_a_missing_import_is_named():
    with pytest.raises(ValueError, match=r"gone\.proto"):
        reader_for(Schema('syntax = "proto3"; import "gone.proto";', {}))
