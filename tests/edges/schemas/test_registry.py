"""What the decoder makes of a registry's answers. tests/e2e/test_registry.py has a real registry."""

import json
import socket
import sys

import pytest
from confluent_kafka import Message
from confluent_kafka.schema_registry import header_schema_id_serializer

from kreservoir.core.errors import BadSettings, Failure, TopicFailure, TryAgain
from kreservoir.core.fields.payload_reader import PayloadContext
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
    ("schema", "cause"),
    [
        ({"schema": "{"}, "cannot be parsed"),
        ({"schema": "", "schemaType": "XML"}, "'xml' is not supported"),
        (
            {"schema": '"Gone"', "references": [{"name": "Gone", "subject": "gone", "version": 1}]},
            "not in full",
        ),
        ({"schema": '"A"', "references": [{"name": "A", "subject": "t-value", "version": 1}]}, "a cycle"),
        ({"schema": '"A"', "references": [{"name": "A"}]}, "cannot be read"),
    ],
)
def test_an_unusable_schema_makes_its_records_unreadable(registry, decoder, caplog, schema, cause):
    registry.add("t-value", **schema)
    assert decoder.decode(b"\0\0\0\0\1x") is None
    assert cause in caplog.text


@pytest.mark.parametrize(
    "outage",
    [
        (500, b'{"error_code":50001,"message":"store"}'),
        (429, b""),
        (404, b"no healthy upstream"),
        (404, b'{"error_code":404}'),
        (200, b"<html>Back soon</html>"),
        (200, b'{"status":"maintenance"}'),
        (200, b""),
    ],
)
def test_an_outage_never_makes_a_record_unreadable(registry, writer, decoder, outage):
    reader, records = reading(decoder=decoder, key_by=("value:name",)), batch(writer.avro(USER, ADA))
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


def test_a_wrong_url_is_reported_at_the_start(registry):
    with pytest.raises(Failure, match="the URL of its API"):
        RegistryDecoder({"url": f"{registry.url}/ui"}).ping()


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
    ],
)
def test_a_wrong_property_is_named(registry, config, cause):
    with pytest.raises(BadSettings, match=cause):
        RegistryDecoder({"url": registry.url, **config})


def test_numbers_from_a_properties_file_are_text(registry):
    RegistryDecoder({"url": registry.url, "timeout": "30", "max.retries": "1"}).ping()
    assert len(registry.requests) == 1


def test_a_missing_extra_pauses_the_topic_unless_the_schema_is_another_topics(
    writer, decoder, monkeypatch, caplog
):
    payload = writer.avro(USER, ADA)
    monkeypatch.delitem(sys.modules, "kreservoir.edges.schemas.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(TopicFailure, match=r"kreservoir\[avro\]"):
        decoder.decode(payload, PayloadContext("t"))
    assert [decoder.decode(payload, PayloadContext("other")) for _ in range(3)] == [None] * 3
    assert caplog.text.count("pip install 'kreservoir[avro]'") == 1


def forbid(registry, *prefixes):
    """Answer 403 to the paths that begin with a prefix in the returned list."""
    answer, forbidden = registry.answer, list(prefixes)
    refusal = 403, b'{"error_code":40301,"message":"Forbidden"}'
    registry.answer = lambda path, *rest: (
        refusal if path.startswith(tuple(forbidden)) else answer(path, *rest)
    )
    return forbidden


def in_topic(*values):
    return batch(*(Message(topic="t", value=value, timestamp=(1, 1)) for value in values))


def test_one_refused_id_makes_only_its_records_unreadable(registry, writer, decoder, caplog):
    good = writer.avro(USER, ADA)
    records = in_topic(good[:-1], good[:-1], UNKNOWN, good, UNKNOWN)
    forbid(registry, "/schemas/ids/32639")
    reader = reading(decoder=decoder, key_by=("value:name",), redact=("value:age",))
    columns = reader.columns(records)
    assert (columns.keys, columns.unreadable) == ([None, None, None, b"ada", None], {"schema": 4})
    assert shown(reader, records.records[2])["withheld"]
    assert caplog.text.count("let the account read a subject") == 1


def test_a_topic_whose_subject_is_refused_is_paused_and_is_not_miscounted(registry, writer, decoder):
    reader, records = reading(decoder=decoder, key_by=("value:name",)), in_topic(writer.avro(USER, ADA))
    forbidden = forbid(registry, "/")
    decoder.ping()
    with pytest.raises(TopicFailure, match="may read the subject t-value") as raised:
        reader.columns(records)
    assert raised.value.topic == "t"
    forbidden.clear()
    assert reader.columns(records).keys == [b"ada"]


def test_a_refused_reference_pauses_the_topic(registry, decoder):
    registry.add("t-value", '"User"', references=[{"name": "User", "subject": "user", "version": 1}])
    forbid(registry, "/subjects/user")
    with pytest.raises(TopicFailure, match="HTTP 403"):
        decoder.decode(b"\0\0\0\0\1x", PayloadContext("t"))
