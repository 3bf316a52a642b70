"""The ways in which producers frame their payloads, and the keys that only look framed."""

import json
import pkgutil
import random

import google.type
import pytest
from confluent_kafka import Message

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.messages import batch, message, reading, shown
from tests.support.registry import FakeRegistry
from tests.support.schemas import MAPPED, Writer, proto_class, record_schema

USER = json.dumps(record_schema("User", name="string"))
ONE_MESSAGE = 'syntax = "proto3"; message P { string tenant = 1; }'
NESTED = """syntax = "proto3"; message A { string a = 1; }
    message B { message C { string c = 1; } message D { string d = 1; } message E { string e = 1; } }"""
ACME = b"\x0a\x04acme"
KEY = PayloadContext("t", "key")


def frame(number):
    return number.to_bytes(5)


@pytest.fixture
def registry():
    with FakeRegistry() as registry:
        yield registry


@pytest.fixture
def decoder(registry):
    return RegistryDecoder({"url": registry.url})


@pytest.mark.parametrize("subject", ["t-value", "t-key", "com.example.P"])
def test_long_keys_that_pass_for_a_frame_stay_apart(registry, decoder, subject):
    registry.add(subject, ONE_MESSAGE, "PROTOBUF")["id"] = 4
    keys = [(67112960 + n).to_bytes(8) for n in range(100)]
    assert [decoder.decode(key, KEY) for key in keys] == keys


@pytest.mark.parametrize(
    ("subject", "framed"), [("t-key", True), ("a.Name", True), ("t-value", False), ("other-key", False)]
)
def test_eight_bytes_that_fit_are_framed_only_by_a_schema_for_these_keys(registry, decoder, subject, framed):
    registry.add(subject, '"string"')
    key = frame(1) + b"\4ab"
    assert decoder.decode(key, KEY) == (b'"ab"' if framed else key)
    assert decoder.decode(key, KEY._replace(framed=True)) == b'"ab"'


def test_long_keys_far_apart_cost_a_handful_of_requests(registry, decoder):
    registry.add("t-key", '"string"')
    assert decoder.decode(frame(1) + b"\2a", KEY) == b'"a"'
    registry.requests.clear()
    keys = [number.to_bytes(8) for number in random.Random(1).sample(range(2**32, 2**55), 500)]
    assert [decoder.decode(key, KEY) for key in keys] == keys
    assert len(registry.requests) <= 6
    assert decoder.decode(frame(1) + b"\2b", KEY) == b'"b"'


@pytest.mark.parametrize("format", ["text", "bytes", "long"])
def test_a_key_with_a_format_is_never_asked_about(registry, decoder, format):
    reading(decoder=decoder, key_format=format).columns(batch(message(key=(2**40).to_bytes(8))))
    assert not registry.requests


def test_an_index_from_python_counts_map_entries(registry, decoder):
    payload = Writer({"url": registry.url}, "t").protobuf(proto_class("Cart.Buyer")(email="private"))
    assert payload[5:8] == b"\4\0\2"
    assert shown(reading(decoder=decoder, redact=("value:email",)), payload)["value"] == {
        "email": "[redacted]"
    }


def test_a_schema_registered_as_text_leaves_doubt_that_no_mask_is_risked_on(registry, decoder, caplog):
    registry.add("t-value", MAPPED, "PROTOBUF")
    first, either, last = (frame(1) + bytes([4, 0, 2 * n]) + ACME for n in range(3))
    masked = reading(decoder=decoder, redact=("value:email",))
    assert shown(masked, first)["value"] == {"email": "[redacted]"}
    assert shown(masked, last)["value"] == {"text": "acme"}
    assert not caplog.text
    assert decoder.decode(either) == b'{"text":"acme"}'
    assert "fit more than one of its messages" in caplog.text
    assert decoder.decode(either, PayloadContext(masked=True)) is None


def test_a_payload_may_have_no_index(registry, decoder):
    registry.add("t-value", ONE_MESSAGE, "PROTOBUF")
    assert decoder.decode(frame(1) + ACME) == b'{"tenant":"acme"}'
    assert decoder.decode(frame(1)) == b'{"tenant":""}'


def test_an_index_may_be_reversed_unsigned_or_a_name(registry, decoder):
    registry.add("t-value", NESTED, "PROTOBUF")
    for index in (b"\4\2\4", b"\4\4\2"):
        assert decoder.decode(frame(1) + index + ACME) == b'{"e":"acme"}'
    for index in (b"\1\0", b"\3\x0a\1A", b"\3\x0a\1A\0"):
        assert decoder.decode(frame(1) + index + ACME) == b'{"a":"acme"}'


def test_every_common_type_can_be_imported_without_a_reference(registry, decoder):
    names = [
        f"google/type/{it.name.removesuffix('_pb2')}" for it in pkgutil.iter_modules(google.type.__path__)
    ]
    names += ["confluent/meta", "confluent/type/decimal", "confluent/type/variant", "google/protobuf/api"]
    imports = "".join(f'import "{name}.proto";' for name in names)
    fields = "google.type.Decimal d = 1; google.type.Interval i = 2; google.type.PhoneNumber p = 3;"
    registry.add("t-value", f'syntax = "proto3"; {imports} message M {{ {fields} }}', "PROTOBUF")
    assert decoder.decode(frame(1) + b"\0\x0a\5\x0a\0031.5") == b'{"d":{"value":"1.5"}}'


def test_avro_bytes_at_the_top_have_no_length(registry, decoder):
    payload = Writer({"url": registry.url}, "t").avro("bytes", b"hello")
    assert (payload[5:], decoder.decode(payload)) == (b"hello", b'"aGVsbG8="')


def test_an_id_and_its_references_are_those_of_the_subjects_context(registry, decoder):
    registry.add("user", json.dumps(record_schema("User", wrong="string")))
    registry.add(":.shop:user", USER)
    registry.add("other-value", '"string"')
    references = [{"name": "User", "subject": "user", "version": 1}]
    registry.add(":.shop:pay-value", json.dumps(record_schema("Pay", by="User")), references=references)[
        "id"
    ] = 3
    assert decoder.decode(frame(3) + b"\2a", PayloadContext("other")) == b'"a"'
    record = Message(topic="pay", value=frame(3) + b"\2a", timestamp=(1, 1))
    assert shown(reading(decoder=decoder), record)["value"] == {"by": {"name": "a"}}


@pytest.mark.parametrize(
    ("payload", "headers"),
    [
        ((1).to_bytes(9) + b"\2a", {}),
        (b"\2a", {"globalId": (1).to_bytes(8)}),
        (b"\2a", {"contentId": (1).to_bytes(8), "encoding": b"BINARY"}),
        (b'{"name":\n"a"}', {"globalId": (1).to_bytes(8), "encoding": b"JSON"}),
    ],
)
def test_apicurios_frames_are_read(registry, decoder, payload, headers):
    registry.add("t-value", USER)
    record = message(payload, headers=[(f"apicurio.value.{name}", it) for name, it in headers.items()])
    assert reading(decoder=decoder, key_by=("value:name",)).columns(batch(record)).keys == [b"a"]


def test_a_value_that_must_have_a_schema_and_has_none_is_unreadable(decoder):
    reader = reading(decoder=decoder, key_by=("value:name",), value_format="schema")
    columns = reader.columns(batch({"name": "a"}, b"\3\0" + bytes(20)))
    assert (columns.keys, columns.unreadable) == ([None, None], {"schema": 1, "glue": 1})


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        ((401, b'{"error":"invalid_client"}'), Failure),
        ((400, b'{"errorCode":"E01"}'), Failure),
        ((401, b"Unauthorized"), Failure),
        ((503, b""), TryAgain),
        ((429, b'{"error":"slow_down"}'), TryAgain),
    ],
)
def test_a_refused_oauth_secret_is_a_login_error_and_an_outage_is_not(registry, answer, error):
    with FakeRegistry() as issuer:
        issuer.outage = answer
        login = {
            "credentials.source": "OAUTHBEARER",
            "client.id": "me",
            "client.secret": "hunter2",
            "scope": "read",
            "issuer.endpoint.url": f"{issuer.url}/token",
            "logical.cluster": "c",
            "identity.pool.id": "p",
        }
        decoder = RegistryDecoder({"url": registry.url} | {f"bearer.auth.{k}": it for k, it in login.items()})
        with pytest.raises(error) as raised:
            decoder.ping()
    assert ("bearer.auth.client.secret" in str(raised.value)) == (error is Failure)
    assert "hunter2" not in str(raised.value)
