"""A registry's trouble pauses a topic and counts nothing, while a bad record stops nothing."""

import json
import sys
import threading
import uuid
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
from confluent_kafka import Message

from kreservoir.core.errors import TopicFailure, TryAgain
from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.edges.schemas.client import RegistryClient
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.messages import reading
from tests.support.registry import FakeRegistry, Karapace
from tests.support.schemas import record_schema
from tests.support.waiting import wait_for

USER = json.dumps(record_schema("User", name="string"))
ROBOT = json.dumps(record_schema("Robot", name="string"))
ADA = b"\6ada"
BAD = b"\0\0\0\x7f\x7fprivate"
REFERS = {"schema": '"User"', "references": [{"name": "User", "subject": "user", "version": 1}]}


def framed(number, body=ADA):
    return number.to_bytes(5) + body


class Reading:
    """Reads batches of the topic t as scan does, and retries each second of a clock of its own."""

    def __init__(self, registry, accept="", **settings):
        self.now, self.each_second, self._offsets = 0, lambda: None, count()
        decoder = RegistryDecoder({"url": registry.url, "accept.unreadable": accept}, lambda: self.now)
        self._reader = reading(decoder=decoder, **{"key_by": ("value:name",)} | settings)

    def batch(self, payloads, part="value"):
        records = [
            Message(topic="t", partition=0, offset=next(self._offsets), timestamp=(1, 1), **{part: each})
            for each in payloads
        ]
        offsets = np.array([each.offset() for each in records])
        return Batch(records, offsets, [PartitionRun(Partition("t", 0), 0, len(records))])

    def keys(self, *payloads, part="value"):
        return self.read(self.batch(payloads, part))

    def read(self, batch, *following):
        for _ in range(30):
            self._reader.look_ahead(batch, *following)
            try:
                keys = self._reader.columns(batch).keys
                self._reader.encode(batch.records)
                return keys
            except TryAgain:
                self.now += 1
                self.each_second()
        raise TimeoutError


@pytest.fixture
def registry():
    with FakeRegistry() as registry:
        yield registry


@pytest.fixture
def karapace():
    with Karapace() as registry:
        yield registry


def answer_with(registry, status, *prefixes):
    """Answer with `status` to the paths that begin with a prefix in the returned list."""
    answer, failing = registry.answer, list(prefixes)
    registry.answer = lambda path, *rest: (
        (status, b"{}") if path.startswith(tuple(failing)) else answer(path, *rest)
    )
    return failing


@pytest.mark.parametrize("records", [1, 50])
@pytest.mark.parametrize(
    "settings", [{}, {"key_by": ("key",), "redact": ("value:name",)}, {"key_by": ("key",)}]
)
def test_a_missing_right_in_karapace_pauses_the_topic_until_it_is_granted(karapace, records, settings):
    karapace.add("t-value", USER)
    karapace.readable, topic = "other", Reading(karapace, **settings)
    batch = topic.batch([framed(1)] * records)
    with pytest.raises(TopicFailure, match=r"let its account read a subject .* usually t-value") as raised:
        topic.read(batch)
    assert raised.value.topic == "t"
    karapace.readable = "t-value"
    assert topic.read(batch) == [None if settings else b"ada"] * records


def test_an_id_that_karapace_hides_pauses_the_topic_although_others_resolve(karapace):
    karapace.add("shop.User", USER)
    karapace.add("shop.Robot", ROBOT)
    karapace.readable, topic = "shop.User", Reading(karapace)
    assert topic.keys(framed(1)) == [b"ada"]
    with pytest.raises(TopicFailure, match="refer to schema 2"):
        topic.keys(framed(1), framed(2), framed(1), framed(2), framed(2))


def test_an_id_that_keeps_coming_pauses_the_topic_at_its_third_record(registry):
    registry.add("t-value", USER)
    topic = Reading(registry)
    assert topic.keys(framed(1), BAD) + topic.keys(BAD) == [b"ada", None, None]
    with pytest.raises(TopicFailure):
        topic.keys(BAD)


def test_a_registry_that_has_lost_its_schemas_is_not_excused_by_the_cached_ones(karapace):
    karapace.add("t-value", USER)
    topic = Reading(karapace)
    assert topic.keys(framed(1)) == [b"ada"]
    karapace.readable = "nothing"
    with pytest.raises(TopicFailure):
        topic.keys(framed(1), framed(2))


@pytest.mark.parametrize("subject", ["t-value", "other-value"])
def test_a_wrong_registry_whose_id_means_another_schema_pauses_the_topic(registry, subject):
    wrong, topic = registry.add(subject, '"boolean"'), Reading(registry)
    batch = topic.batch([framed(1)] * 3)
    with pytest.raises(TopicFailure, match=r"no such payload fits that schema. Check that --schema-registry"):
        topic.read(batch)
    wrong["schema"] = USER
    assert topic.read(batch) == [b"ada"] * 3


def test_corrupt_records_are_unreadable_if_any_other_fits_their_schema(registry):
    registry.add("t-value", USER)
    topic = Reading(registry)
    assert topic.keys(*[framed(1, b"\6a")] * 5, framed(1)) == [*[None] * 5, b"ada"]
    assert topic.keys(*[framed(1, b"\6a")] * 5) == [None] * 5
    assert topic.now == 0


@pytest.mark.parametrize("stand_in", [FakeRegistry, Karapace])
@pytest.mark.parametrize(
    ("subject", "others", "keys"),
    [("t-value", [], []), ("shop.User", [framed(1)], [b"ada"]), ("x", [b'{"name":"bo"}'], [b"bo"])],
    ids=["the subject is served", "the next record resolves", "the next record is plain"],
)
def test_a_bad_record_that_is_the_first_after_a_restart_stops_nothing(stand_in, subject, others, keys):
    with stand_in() as registry:
        registry.add(subject, USER)
        assert Reading(registry).keys(BAD, *others) == [None, *keys]


def test_a_bad_record_is_excused_by_earlier_records_or_by_a_following_batch(registry):
    registry.add("shop.User", USER)
    for earlier in (framed(1), b"{}"):
        topic = Reading(registry)
        topic.keys(earlier)
        assert topic.keys(BAD) == [None]
    topic = Reading(registry)
    batch = topic.batch([BAD, None])
    with pytest.raises(TopicFailure):
        topic.read(batch)
    assert topic.read(batch, topic.batch([framed(1)])) == [None, None]


def test_a_trickle_of_bad_records_holds_up_the_reading_only_once(registry):
    registry.add("t-value", USER)
    topic = Reading(registry)
    for number in range(100, 130):
        assert topic.keys(framed(1), framed(number)) == [b"ada", None]
    assert topic.now == 5


@pytest.mark.parametrize("part", ["value", "key"])
def test_a_replica_of_the_registry_that_is_behind_gets_time_to_catch_up(registry, part):
    registry.add(f"t-{part}", USER)
    topic = Reading(registry, key_by=(f"{part}:name",))
    for number in (2, 3):
        late, due = json.dumps(record_schema(f"V{number}", name="string")), topic.now + 3
        topic.each_second = lambda late=late, due=due: topic.now == due and registry.add(f"t-{part}", late)
        assert topic.keys(framed(1), framed(number), part=part) == [b"ada", b"ada"]


def test_an_id_that_was_unknown_is_decoded_as_soon_as_the_registry_has_it(registry):
    registry.add("t-value", USER)
    topic = Reading(registry)
    assert topic.keys(framed(2)) == [None]
    registry.add("t-value", ROBOT)
    assert topic.keys(framed(2)) == [b"ada"]


def test_a_topic_that_only_looks_framed_is_paused_until_that_is_accepted(registry):
    values = [framed(number) for number in range(1000, 1100)]
    with pytest.raises(TopicFailure, match=r"schema\.registry\.accept\.unreadable, or t-value if"):
        Reading(registry).keys(*values)
    registry.requests.clear()
    assert Reading(registry, "other-key, t-value").keys(*values) == [None] * 100
    assert not registry.requests


def test_an_accepted_id_is_unreadable_only_while_its_schema_is_missing(registry):
    with pytest.raises(TopicFailure, match="add t-value:1 to the list"):
        Reading(registry, "t-value:2,other-value:1").keys(*[framed(1)] * 9)
    topic = Reading(registry, "t-value:1")
    assert topic.keys(*[framed(1)] * 9) == [None] * 9
    registry.add("t-value", USER)
    assert topic.keys(framed(1)) == [b"ada"]


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"schema": "{"}, "cannot be parsed"),
        ({"schema": "message {", "schemaType": "PROTOBUF"}, "cannot be parsed"),
        ({"schema": "", "schemaType": "XML"}, "'xml' is not supported"),
        (REFERS, "refers to version 1 of the subject 'user'"),
        ({"schema": '"A"', "references": [{"name": "A", "subject": "t-value", "version": 1}]}, "a cycle"),
        ({"schema": '"A"', "references": [{"name": "A"}]}, "cannot be read"),
    ],
)
def test_an_unusable_schema_pauses_the_topic_at_its_first_record(registry, schema, cause):
    registry.add("t-value", **schema)
    with pytest.raises(TopicFailure, match=cause):
        Reading(registry).keys(b"{}", framed(1))
    assert Reading(registry, "t-value:1").keys(framed(1)) == [None]


def test_a_record_that_names_another_topics_unusable_schema_stops_nothing(registry, caplog):
    registry.add("other-value", "{")
    assert Reading(registry).keys(framed(1), b'{"name":"bo"}') == [None, b"bo"]
    assert "cannot be parsed" in caplog.text


def test_a_missing_extra_pauses_the_topic_unless_the_schema_is_another_topics(registry, monkeypatch, caplog):
    registry.add("t-value", USER)
    registry.add("other-value", ROBOT)
    monkeypatch.delitem(sys.modules, "kreservoir.edges.schemas.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(TopicFailure, match=r"kreservoir\[avro\]"):
        Reading(registry).keys(framed(1))
    assert Reading(registry).keys(framed(2), framed(2)) == [None, None]
    assert caplog.text.count("pip install 'kreservoir[avro]'") == 1


def test_a_reference_that_karapace_hides_pauses_the_topic_until_it_is_granted(karapace):
    karapace.add("user", USER)
    karapace.add("t-value", **REFERS)
    karapace.readable, topic = "t-", Reading(karapace)
    with pytest.raises(TopicFailure, match=r"subject 'user'.* Let the registry's account read that subject"):
        topic.keys(framed(2))
    karapace.readable = ".*"
    assert topic.keys(framed(2)) == [b"ada"]


def test_json_needs_none_of_its_schemas_references(registry):
    registry.add("t-value", "{}", "JSON", REFERS["references"])
    assert Reading(registry).keys(framed(1, b'{"name":"bo"}')) == [b"bo"]


@pytest.mark.parametrize(
    ("status", "path"),
    [(400, "/schemas/ids/2?"), (500, "/schemas/ids/2?"), (403, "/subjects/user"), (500, "/subjects/user")],
)
def test_an_error_for_one_schema_pauses_only_its_topic(registry, status, path):
    registry.add("user", USER)
    registry.add("t-value", **REFERS)
    failing, topic = answer_with(registry, status, path), Reading(registry)
    with pytest.raises(TopicFailure, match=f"HTTP {status}"):
        topic.keys(framed(2))
    failing.clear()
    assert topic.keys(framed(2)) == [b"ada"]


def test_an_account_that_is_refused_everything_pauses_the_topic(registry):
    registry.add("t-value", USER)
    failing, topic = answer_with(registry, 403, "/"), Reading(registry)
    RegistryDecoder({"url": registry.url}).ping()
    with pytest.raises(TopicFailure, match=r"HTTP 403.* usually t-value"):
        topic.keys(framed(1))
    failing.clear()
    assert topic.keys(framed(1)) == [b"ada"]


@pytest.mark.parametrize("subject", ["t-value", "shop.User"])
def test_a_bad_record_whose_id_is_refused_stops_nothing(registry, subject):
    registry.add(subject, USER)
    answer_with(registry, 403, "/schemas/ids/32639", *["/subjects/t-value"] * (subject != "t-value"))
    assert Reading(registry).keys(BAD, framed(1), BAD) == [None, b"ada", None]


def test_a_key_schema_that_karapace_hides_pauses_the_topic_and_changes_no_key(karapace):
    karapace.add("t-key", '"string"')
    karapace.readable, topic = "t-value", Reading(karapace, key_by=("key",))
    with pytest.raises(TopicFailure, match="keys in t refer to schema 1"):
        topic.keys(framed(1), part="key")
    karapace.readable = "t-"
    assert topic.keys(framed(1), part="key") == [b"ada"]


@pytest.mark.parametrize(
    ("stand_in", "keys"),
    [
        (Karapace, [(2**40 + n).to_bytes(8) for n in range(9)]),
        (Karapace, [uuid.UUID(int=2**100).bytes] * 9 + [uuid.UUID(int=2**127).bytes]),
        (Karapace, [BAD, None]),
        (FakeRegistry, [(2**40).to_bytes(8) + n.to_bytes(8) for n in range(9)]),
    ],
    ids=["longs", "a busy UUID", "among null keys", "pairs of longs"],
)
def test_keys_that_only_look_framed_stay_as_they_are(stand_in, keys):
    with stand_in() as registry:
        assert Reading(registry, key_by=("key",)).keys(*keys, part="key") == keys


def test_a_silent_registry_keeps_a_deployment_waiting_only_once(registry):
    asked_by, is_back, answer = [], threading.Event(), registry.answer
    registry.answer = lambda *request: is_back.wait() and answer(*request)
    client = RegistryClient({"url": registry.url, "timeout": "0.5"}, probes_in_background=True)
    request = client._translating

    def noting(call):
        asked_by.append(threading.current_thread())
        return request(call)

    def answers():
        with suppress(TryAgain):
            client.ping()
            return True

    client._translating = noting
    try:
        assert not any(answers() for _ in range(5))
        assert asked_by.count(threading.current_thread()) == 1
    finally:
        is_back.set()
    wait_for(answers, "the registry to be used again")
