"""What the decoder makes of a registry's answers. test_trouble.py has the answers that pause a topic."""

import json
import socket

import pytest
from confluent_kafka import Message
from confluent_kafka.schema_registry import header_schema_id_serializer

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.core.formats import record
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.messages import batch, message, reading, shown
from tests.support.registry import FakeRegistry, certified
from tests.support.schemas import Writer, record_schema

USER = record_schema("User", name="string", age="int")
ADA = {"name": "ada", "age": 36}
UNKNOWN = b"\0\0\0\x7f\x7fprivate"


@pytest.fixture
def registry():
    with FakeRegistry() as registry:
        yield registry


@pytest.fixture
def writer(registry):
    return Writer({"url": registry.url}, "t")


@pytest.fixture
def decoder(registry):
    return RegistryDecoder({"url": registry.url})


def test_a_payload_that_names_no_schema_is_left_alone(registry, decoder):
    for payload in (b"", b'{"a":1}', b"\0\0\0\1", (7).to_bytes(8), b"\0\x80\0\0\0x", b"\1" * 20):
        assert decoder.decode(payload) is payload
    assert not registry.requests


def test_each_schema_is_asked_for_once_whether_or_not_it_exists(registry, writer, decoder):
    payload = writer.avro(USER, ADA)
    registry.requests.clear()
    for _ in range(3):
        assert json.loads(decoder.decode(payload)) == ADA
        assert decoder.decode(UNKNOWN) is None
    assert len(registry.requests) == 2


def test_the_schemas_id_may_be_in_a_header(writer, decoder):
    headers = []
    payload = writer.avro(
        USER, ADA, headers=headers, conf={"schema.id.serializer": header_schema_id_serializer}
    )
    assert shown(reading(decoder=decoder), message(payload, headers=headers))["value"] == ADA


def test_json_schema_payloads_lose_only_their_prefix(writer, decoder):
    payload = writer.json({"title": "User", "type": "object"}, ADA)
    assert decoder.decode(payload) == payload[5:]
    assert decoder.decode(payload[:-1]) is None


def test_unreadable_payloads_are_logged_rarely_and_never_quoted(writer, decoder, caplog):
    corrupt = writer.avro(USER, ADA)[:5] + b"\x10private\xff\2"
    assert {decoder.decode(payload) for payload in [UNKNOWN, *[corrupt] * 99]} == {None}
    assert len(caplog.messages) == 7
    assert "names schema 32639" in caplog.messages[0]
    assert "does not fit its schema, 1" in caplog.messages[1]
    assert "private" not in caplog.text


@pytest.mark.parametrize(
    "outage",
    [
        (500, b'{"error_code":50001,"message":"store"}'),
        (429, b""),
        (302, b""),
        (400, b"<html>Bad Request</html>"),
        (404, b"<html>Not Found</html>"),
        (404, b"no healthy upstream"),
        (404, b'{"error_code":404}'),
        (200, b"<html>Back soon</html>"),
        (200, b'{"status":"maintenance"}'),
        (200, b""),
    ],
)
def test_an_outage_never_makes_a_record_unreadable(registry, writer, decoder, outage):
    record = Message(topic="t", value=writer.avro(USER, ADA), timestamp=(1, 1))
    reader, records = reading(decoder=decoder, key_by=("value:name",)), batch(record)
    registry.outage = outage
    with pytest.raises(TryAgain, match=registry.url):
        reader.columns(records)
    registry.outage = None
    assert reader.columns(records).keys == [b"ada"]


def test_a_refused_connection_is_an_outage_and_its_login_is_not_shown():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        decoder = RegistryDecoder({"url": f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}"})
        with pytest.raises(TryAgain, match="refused") as raised:
            decoder.ping()
    assert "hunter2" not in str(raised.value)


def test_with_a_kafka_key_only_candidates_are_decoded(registry, writer, decoder):
    reader, sampled = reading(decoder=decoder), message(writer.avro(USER, ADA), key=b"k")
    registry.requests.clear()
    assert reader.columns(batch(sampled)).keys == [b"k"]
    assert not registry.requests
    assert shown(reader, sampled)["value"] == ADA


def test_a_key_with_a_schema_is_text_and_any_other_stays_itself(writer, decoder):
    keys = [writer.avro("string", "ada", part="key"), writer.avro(USER, ADA, part="key"), b"plain", UNKNOWN]
    records = batch(*(message(key=key) for key in keys))
    assert reading(decoder=decoder).columns(records).keys == [b"ada", b'{"age":36,"name":"ada"}', *keys[2:]]
    assert reading(decoder=decoder, key_by=("key:age",)).columns(records).keys == [None, b"36", None, None]


def test_an_unreadable_value_is_shown_as_it_is_unless_it_must_be_redacted(decoder):
    assert shown(reading(decoder=decoder), UNKNOWN)["value"] == UNKNOWN.decode()
    withheld = shown(reading(decoder=decoder, redact=("value:name",)), UNKNOWN)
    assert (withheld["value"], withheld["withheld"]) == (None, True)


def test_the_records_topic_gets_the_bytes_that_were_not_decoded(writer, decoder):
    key, value = writer.avro("string", "ada", part="key"), writer.avro(USER, ADA)
    reader = reading(decoder=decoder, window_ms=1000, redact=("header:h",))
    (body,), (original,) = reader.encode([message(value, key, [("h", b"private")])])
    assert record.restore(body, original)[:3] == (key, value, [("h", b"[redacted]")])


def test_a_wrong_login_is_a_failure_not_an_unreadable_record():
    with FakeRegistry(login="me:right") as registry:
        RegistryDecoder({"url": registry.url, "basic.auth.user.info": "me:right"}).ping()
        decoder = RegistryDecoder({"url": registry.url, "basic.auth.user.info": "me:wrong"})
        for attempt in (decoder.ping, lambda: decoder.decode(UNKNOWN)):
            with pytest.raises(Failure, match="KRESERVOIR_SCHEMA_REGISTRY_AUTH"):
                attempt()


def test_a_wrong_url_is_reported_at_the_start(registry, decoder):
    with pytest.raises(Failure, match="the URL of its API"):
        RegistryDecoder({"url": f"{registry.url}/ui"}).ping()
    registry.outage = 302, b""
    with pytest.raises(Failure, match="with no redirect"):
        decoder.ping()
    registry.outage = 200, b"<html>Sign in</html>"
    with pytest.raises(TryAgain, match="a proxy's login page"):
        decoder.ping()


def test_mutual_tls_needs_the_authority_and_a_certificate(tmp_path):
    with FakeRegistry(tls=certified(tmp_path, mutual=True)) as registry:
        config = {"url": registry.url}
        with pytest.raises(Failure, match=r"schema\.registry\.ssl\.ca\.location"):
            RegistryDecoder(config).ping()
        config["ssl.ca.location"] = str(tmp_path / "ca.pem")
        with pytest.raises(TryAgain):
            RegistryDecoder(config).ping()
        RegistryDecoder(config | {"ssl.certificate.location": str(tmp_path / "client.pem")}).ping()


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"ssl.ca.location": "/no/such.pem"}, "TLS files"),
        ({"timeuot": "5"}, "timeuot"),
        ({"timeout": "x"}, "timeout"),
        ({"accept.unreadable": "t-value:1,orders"}, "'orders' is neither"),
    ],
)
def test_a_wrong_property_is_named(registry, config, cause):
    with pytest.raises(BadSettings, match=cause):
        RegistryDecoder({"url": registry.url, **config})


def test_numbers_from_a_properties_file_are_text(registry):
    RegistryDecoder({"url": registry.url, "timeout": "30", "max.retries": "1"}).ping()
    assert len(registry.requests) == 1
