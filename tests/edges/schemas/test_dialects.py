"""Every format is decoded from each registry, whatever it makes of a request for a Protobuf descriptor."""

import base64
import json

import pytest

from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.registry import Apicurio3, FakeRegistry, Karapace
from tests.support.schemas import MAPPED, Writer, proto_class, record_schema

TOPIC = PayloadContext("t")
CART = b"\0\x0a\6\x0a\1a\x12\1b"


@pytest.fixture(params=[Apicurio3, Karapace])
def registry(request):
    with request.param() as registry:
        yield registry


def decoded(registry, payload):
    return json.loads(RegistryDecoder({"url": registry.url}).decode(payload, TOPIC))


def test_avro_with_a_reference(registry):
    writer = Writer({"url": registry.url}, "t")
    user = writer.register("User", record_schema("User", name="string"))
    payload = writer.avro(record_schema("Pay", by="User"), {"by": {"name": "ada"}}, references=[user])
    assert decoded(registry, payload) == {"by": {"name": "ada"}}


def test_protobuf_that_a_serializer_registered_with_a_reference(registry):
    payload = Writer({"url": registry.url}, "t").protobuf(proto_class("Order")(customer={"email": "e"}))
    assert decoded(registry, payload)["customer"] == {"user_name": "", "email": "e"}


def test_protobuf_that_was_registered_as_text_with_a_map(registry):
    registry.add("t-value", MAPPED, "PROTOBUF")
    assert decoded(registry, (1).to_bytes(5) + CART) == {"tags": {"a": "b"}}


def test_a_valid_descriptor_is_used_where_protoc_would_refuse_the_text():
    class Confluent(FakeRegistry):
        def _look_up(self, steps, query, posted):
            schema = """syntax = "proto3"; message Cart { repeated TagsEntry tags = 1;
                message TagsEntry { option map_entry = true; string key = 1; string value = 2; } }"""
            if query.get("format") == "serialized":
                schema = base64.b64encode(proto_class("Cart").DESCRIPTOR.file.serialized_pb).decode()
            return 200, json.dumps({"schema": schema, "schemaType": "PROTOBUF"}).encode()

    with Confluent() as registry:
        assert decoded(registry, (1).to_bytes(5) + CART) == {"tags": {"a": "b"}}
        assert "format=serialized" in registry.requests[-1]
