"""Records from confluent-kafka's serializers, with their schemas in an old and a current Apicurio."""

import json
import urllib.request
from datetime import UTC, datetime
from decimal import Decimal
from urllib.error import HTTPError

import pytest

from kreservoir.core.errors import Failure
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.e2e.sampler import as_json, seen
from tests.support.broker import Unavailable
from tests.support.record import Record
from tests.support.registry import NEWEST, OLDEST, FakeRegistry, apicurio, certified
from tests.support.schemas import PROTO_FILES, Writer, proto_class, record_schema
from tests.support.waiting import wait_for

CUSTOMER = record_schema("Customer", user_name="string", email="string")
ORDER = record_schema(
    "Order",
    region="string",
    total={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    placed_at={"type": "long", "logicalType": "timestamp-millis"},
    customer="Customer",
)
LATER_ORDER = ORDER | {"fields": [*ORDER["fields"], {"name": "note", "type": "string", "default": ""}]}
JSON_ORDER = {
    "$schema": "http://json-schema.org/draft-07/schema#",
    "title": "Order",
    "type": "object",
    "properties": {"region": {"type": "string"}, "customer": {"$ref": "customer.json"}},
}
VISIT = record_schema("Visit", region="string")
T0 = 1_700_000_040


@pytest.fixture(scope="module", params=[NEWEST, OLDEST])
def url(request, tmp_path_factory):
    try:
        with apicurio(tmp_path_factory.mktemp("apicurio"), request.param) as url:
            yield url
    except Unavailable as reason:
        pytest.skip(str(reason))


def own_api(url, path, posted=None, headers=()):
    address = f"{url.partition('/ccompat')[0]}/registry/v2/{path}"
    request = urllib.request.Request(address, posted and json.dumps(posted).encode(), dict(headers))
    with urllib.request.urlopen(request) as answer:
        return json.load(answer)


def avro_orders(writer):
    references = [writer.register("Customer", CUSTOMER)]

    def write(n, region, customer):
        placed_at = datetime.fromtimestamp(T0 + n, UTC)
        order = {"region": region, "total": Decimal(n), "placed_at": placed_at, "customer": customer}
        added = {"note": "gift"} if n % 2 else {}
        payload = writer.avro(LATER_ORDER if added else ORDER, order | added, references=references)
        return payload, order | added | {"total": float(n), "placed_at": iso(n)}

    return write


def protobuf_orders(writer):
    customer = writer.register("customer.proto", PROTO_FILES["customer.proto"], "PROTOBUF")
    writer.register("value", PROTO_FILES["order.proto"], "PROTOBUF", [customer])

    def write(n, region, customer):
        order = {"region": region, "total": n, "customer": customer}
        payload = writer.protobuf(proto_class("Order")(**order, placed_at={"seconds": T0 + n}))
        return payload, order | {"state": "NEW", "token": "", "placed_at": iso(n), "lines": [], "rates": {}}

    return write


def json_orders(writer):
    customer = JSON_ORDER | {"title": "Customer", "properties": {"email": {"type": "string"}}}
    references = [writer.register("customer.json", customer, "JSON")]

    def write(n, region, customer):
        order = {"region": region, "total": n, "placed_at": iso(n), "customer": customer}
        return writer.json(JSON_ORDER, order, references=references), order

    return write


def iso(n):
    return datetime.fromtimestamp(T0 + n, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@pytest.mark.parametrize("orders", [avro_orders, protobuf_orders, json_orders])
def test_decoded_fields_key_filter_weigh_time_and_redact(url, make_sampler, kafka, orders):
    sampler = make_sampler(
        *("--schema-registry", url, "--redact", "value:customer.email"),
        key_by=("value:region",),
        where=("value:total>=10",),
        weight_by="value:total",
        time_by="value:placed_at",
        window=60_000,
    )
    write, shown = orders(Writer({"url": url}, sampler.topic)), {}
    for n in range(100):
        payload, order = write(n, ["eu", "us", "東京"][n % 3], {"user_name": f"u{n}", "email": "private"})
        shown[payload] = order | {"customer": {"user_name": f"u{n}", "email": "[redacted]"}}
    sampler.feed([Record(None, payload) for payload in shown])
    sampler.run_to_end()

    records = kafka.read(sampler.topic)
    history = sampler.audit([it._replace(value=spelled(shown[it.value], orders)) for it in records])
    assert len(history) == 6
    assert sum(seen(history).values()) == 90


def spelled(order, orders):
    """The oracle compares digits, and an Avro decimal shows all of its scale."""
    text = as_json(**order)
    return text.replace(b".0,", b".00,") if orders is avro_orders else text


def test_unreadable_records_are_sampled_under_the_null_key(url, make_sampler):
    sampler = make_sampler("--schema-registry", url, key_by=("value:region",))
    writer = Writer({"url": url}, sampler.topic)
    good = writer.avro(VISIT, {"region": "eu"})
    guid = (("__value_schema_id", b"\1" + b"sixteen bytes ok"),)
    unreadable = [
        Record(None, b"\0\0\x7f\0\0" + good[5:]),
        Record(None, good[:-1]),
        Record(None, good[5:], guid),
    ]
    key = writer.avro("string", "tenant-7", part="key")
    sampler.feed([*unreadable, Record(), Record(key, good), Record(None, b'{"region":"plain"}')])
    log = sampler.run_to_end().stderr

    latest = {snapshot["key"]: snapshot for snapshot in sampler.kafka.snapshots(sampler.output)}
    assert {key: snapshot["seen"] for key, snapshot in latest.items()} == {None: 4, "eu": 1, "plain": 1}
    assert {it["value"] for it in latest[None]["records"]} == {
        None,
        *(it.value.decode() for it in unreadable),
    }
    assert [(it["key"], it["value"]) for it in latest["eu"]["records"]] == [("tenant-7", {"region": "eu"})]
    assert "A payload is unreadable" in log


def test_a_global_id_is_not_taken_for_the_id_of_a_content(url):
    writer, decoder = Writer({"url": url}, "apicurio"), RegistryDecoder({"url": url})
    # The two kinds of id part in Apicurio 2 when a content is shared, and in 3 when an artifact is refused.
    for subject in ("first", "second"):
        writer.register(subject, CUSTOMER)
    taken = {"X-Registry-ArtifactId": "apicurio-first", "Content-Type": "application/json"}
    with pytest.raises(HTTPError, match="409"):
        own_api(url, "groups/default/artifacts", VISIT | {"name": "Refused"}, taken)
    payload = writer.avro(record_schema("Trip", to="string"), {"to": "eu"})
    global_id = own_api(url, "groups/default/artifacts/apicurio-value/meta")["globalId"]
    assert global_id != int.from_bytes(payload[:5])
    assert decoder.decode(global_id.to_bytes(9) + payload[5:]) == b'{"to":"eu"}'
    header = PayloadContext("apicurio", headers={"apicurio.value.globalId": global_id.to_bytes(8)})
    assert decoder.decode(payload[5:], header) == b'{"to":"eu"}'
    assert decoder.decode((10**6).to_bytes(9) + payload[5:]) is None


def test_a_reference_may_be_in_another_of_apicurios_groups(url):
    def create(name, schema, *references):
        headers = {"Content-Type": "application/create.extended+json", "X-Registry-ArtifactId": name}
        posted = {"content": json.dumps(schema), "references": references}
        return own_api(url, "groups/shop/artifacts", posted, headers | {"X-Registry-ArtifactType": "AVRO"})

    create("rider", record_schema("Rider", name="string"))
    rider = {"groupId": "shop", "artifactId": "rider", "version": "1", "name": "Rider"}
    ride = create("ride", record_schema("Ride", by="Rider"), rider)
    for frame in (ride["contentId"].to_bytes(5), ride["globalId"].to_bytes(9)):
        decoded = RegistryDecoder({"url": url}).decode(frame + b"\6ada", PayloadContext("rides"))
        assert decoded == b'{"by":{"name":"ada"}}'


def test_protobuf_text_with_a_map_is_read_even_if_a_proxy_hides_apicurios_path(url):
    writer = Writer({"url": url}, "carts")
    writer.register("value", PROTO_FILES["cart.proto"], "PROTOBUF")
    payload = writer.client.get_latest_version("carts-value").schema_id.to_bytes(5) + b"\0\n\6\n\1a\x12\1b"
    with FakeRegistry(upstream=url) as proxy:
        for address in (url, proxy.url):
            decoded = RegistryDecoder({"url": address}).decode(payload, PayloadContext("carts"))
            assert decoded == b'{"tags":{"a":"b"}}'


def test_a_url_without_the_compatible_apis_path_is_reported(url):
    with pytest.raises(Failure, match="ends in /apis/ccompat/v7"):
        RegistryDecoder({"url": url.partition("/apis")[0]}).ping()


def test_only_this_topics_key_schema_frames_eight_bytes(url):
    key, decoder = (
        Writer({"url": url}, "keyed").avro("long", 2**19, part="key"),
        RegistryDecoder({"url": url}),
    )
    assert len(key) == 8
    assert decoder.decode(key, PayloadContext("keyed", "key")) == b"524288"
    assert decoder.decode(key, PayloadContext("longs", "key")) == key


def test_behind_tls_and_a_login_an_outage_pauses_and_changes_no_key(url, make_sampler, kafka, tmp_path):
    with FakeRegistry(upstream=url, login="me:hunter2", tls=certified(tmp_path)) as gate:
        properties = tmp_path / "client.properties"
        properties.write_text(f"schema.registry.ssl.ca.location={tmp_path / 'ca.pem'}\n")
        sampler = make_sampler("--schema-registry", gate.url, "-F", properties, key_by=("value:region",))
        refused = sampler.run_to_end(status=1, env={"KRESERVOIR_SCHEMA_REGISTRY_AUTH": "me:hunter3"})
        assert "refused us (HTTP 401)" in refused.stderr

        writer = Writer({"url": url}, sampler.topic)
        shown = {writer.avro(VISIT, {"region": it}): as_json(region=it) for it in ("eu", "us")}
        sampler.feed([Record(None, payload) for payload in shown] * 20)
        gate.outage, gate.requests = (503, b"down"), []
        replica = sampler.start(env={"KRESERVOIR_SCHEMA_REGISTRY_AUTH": "me:hunter2"})
        wait_for(lambda: replica.require_alive() or len(gate.requests) > 3, "three attempts")
        assert replica.get("/healthz")[0] == 200
        assert replica.metric("records_consumed_total") == 0
        assert replica.metric("schema_registry_down") == 1

        gate.outage = None
        records = [it._replace(value=shown[it.value]) for it in kafka.read(sampler.topic)]
        assert seen(sampler.wait_until_exact(records=records)) == {(b"eu", None): 20, (b"us", None): 20}
        assert replica.log.count("waits for the schema registry") == 1
        assert "hunter" not in refused.stderr + replica.log
