"""What goes into a sample, and how it is spelled."""

import hashlib
import json
import random

import pytest

from tests.e2e.sampler import as_json, orders, seen
from tests.support import wire
from tests.support.record import Record

AWKWARD_KEYS = [
    None,
    b"",
    b"null",
    b"\xff\x00\xfe",
    b"/wD+",  # The base64 of the one before.
    "клиент-顧客-🙂".encode(),
    b'quote" slash\\/ \n\t\x00\x1b[2J\x7f',
    "\u2028".encode(),
    b"\xed\xa0\x80",
    b"x" * 4096,
    b"x" * 4097,
]
AWKWARD_VALUES = [
    None,
    b"",
    b" ",
    b"null",
    b'"text"',
    b"plain text\n",
    b'{"tenant": "broken',
    b'{"tenant": "a"} trailing',
    b'{"tenant": NaN}',
    b'\xef\xbb\xbf{"tenant": "bom"}',
    b'{"tenant": "a", "lone": "\\ud800"}',
    b'{"tenant": "a", "latin1": "\xe9"}',
    b'{"tenant": "a\nb"}',
    b"\x00\x01\x80\xff",
    b'{\r\n  "tenant": "a",\n  "pretty": [1,\t2]\n}\n',
    b'{"tenant": "\\u0061", "digits": [1.10, -0, 1E400, 12345678901234567890123456789]}',
    b'{"tenant": "first", "tenant": "last"}',
    b'{"tenant": 42}',
    b'{"tenant": "42"}',
    b'{"tenant": 42.0}',
    b'{"tenant": true}',
    b'{"tenant": null}',
    b'{"tenant": ""}',
    b'{"tenant": {"b": [1, 2.50], "a": "\xc3\xa9"}}',
    b'["tenant"]',
    b'{"tenant": "deep", "x": %s}' % (b"[" * 99 + b"]" * 99),
    b'{"tenant": "too deep", "x": %s}' % (b"[" * 100 + b"]" * 100),
    b"[" * 100_000,
    b"9" * 5000,
]
AWKWARD_HEADERS = [
    (),
    (("region", b"eu"),),
    (("region", b"eu"), ("trace", b"abc"), ("region", b"us")),
    (("region", None),),
    (("region", b""), ("", b"no name")),
    (("region", b"\xfe\xff"), ("région", "é".encode())),
]


def awkward_records():
    pairs = [(key, value) for key in AWKWARD_KEYS for value in AWKWARD_VALUES]
    return [Record(*pair, AWKWARD_HEADERS[n % len(AWKWARD_HEADERS)]) for n, pair in enumerate(pairs)]


def test_a_key_spread_over_partitions_has_one_reservoir(make_sampler):
    sampler = make_sampler(partitions=6, size=50, seed="any text: ü/1")
    sampler.feed([Record(b"everywhere", b"%d" % n) for n in range(6000)])
    sampler.run_to_end()

    history = sampler.audit()
    assert seen(history) == {(b"everywhere", None): 6000}
    assert {record["partition"] for record in history[b"everywhere", None][-1]["records"]} == set(range(6))


@pytest.mark.parametrize("size", [1, 10])
def test_keys_with_one_record_fewer_than_k_exactly_k_and_one_more(make_sampler, size):
    sampler = make_sampler(size=size)
    counts = [count for count in (size - 1, size, size + 1, 1000) if count]
    sampler.feed([Record(b"%d" % count, b"v") for count in counts for _ in range(count)])
    sampler.run_to_end()

    assert seen(sampler.audit()) == {(b"%d" % count, None): count for count in counts}


def test_any_key_and_any_value_is_sampled_and_spelled_as_documented(make_sampler):
    sampler = make_sampler(size=len(AWKWARD_VALUES))
    sampler.feed(awkward_records())
    sampler.run_to_end()

    hashed = b"sha256:" + hashlib.sha256(b"x" * 4097).hexdigest().encode()
    assert seen(sampler.audit()) == {(key, None): len(AWKWARD_VALUES) for key in [*AWKWARD_KEYS[:-1], hashed]}


def test_a_record_whose_field_is_unreadable_belongs_to_the_null_key(make_sampler):
    sampler = make_sampler(key_by=("value:tenant",))
    sampler.feed([Record(None, value) for value in AWKWARD_VALUES])
    sampler.run_to_end()

    assert {key: count for (key, _), count in seen(sampler.audit()).items()} == {
        None: 14,
        b"NaN": 1,
        b"bom": 1,
        b"a\nb": 1,
        b"a": 4,
        b"last": 1,
        b"42": 2,
        b"42.0": 1,
        b"true": 1,
        b"": 1,
        '{"a":"é","b":[1,2.50]}'.encode(): 1,
        b"deep": 1,
    }


@pytest.mark.parametrize(
    ("key_by", "some_keys"),
    [
        (("none",), {None}),
        (("header:region",), {b"eu", b"us", b"", b"\xfe\xff", None}),
        (('key:ids[1]."a.b"',), {b"7", None}),
        (("header:region", "value:tenant", "key"), {b'["eu","42",null]', b'["base64:/v8=",null,""]'}),
    ],
    ids=["none", "header", "key-path", "repeated"],
)
def test_keys_come_from_any_source(make_sampler, key_by, some_keys):
    sampler = make_sampler(key_by=key_by)
    sampler.feed(awkward_records())
    sampler.feed([Record(b'{"ids": [0, {"a.b": 7}]}'), Record(None, b'{"tenant": 42}', (("region", b"eu"),))])
    sampler.feed([Record(b"", None, (("region", b"\xfe\xff"),))])
    sampler.run_to_end()

    assert some_keys <= {key for key, _ in sampler.audit()}


def test_random_bytes_do_not_stop_a_sampler_that_reads_every_kind_of_source(make_sampler):
    rng = random.Random(1)

    def mangled(data):
        at = rng.randrange(len(data))
        return rng.choice([data, data[:at], data[:at] + rng.randbytes(1) + data[at + 1 :], rng.randbytes(at)])

    sampler = make_sampler(key_by=("value:tenant", "key:id", "header:h"))
    value = as_json(tenant="é", nested=[1.5e3, {"a": None}], escaped="\\\n")
    sampler.feed([Record(mangled(b'{"id":1}'), mangled(value), (("h", mangled(b"h")),)) for _ in range(3000)])
    sampler.run_to_end()

    assert sum(seen(sampler.audit()).values()) == 3000


def test_a_header_name_that_is_not_text_does_not_stop_the_sampler(make_sampler, kafka):
    sampler = make_sampler(key_by=("header:region",))
    for headers in ([(b"\xff\xfe", b"x")], [(b"\xff\xfe", b"x"), (b"region", b"eu")]):
        wire.produce(kafka.bootstrap, sampler.topic, b"v", headers)
    sampler.run_to_end()

    # The client cannot read such a record back, so there is no list to give the oracle.
    assert {each["key"]: each["seen"] for each in kafka.snapshots(sampler.output)} == {None: 1, "eu": 1}


def test_aborted_input_is_not_counted(sampler, kafka):
    kafka.produce_in_transaction(sampler.topic, [Record(b"kept", b"v")] * 30, commit=True)
    kafka.produce_in_transaction(sampler.topic, [Record(b"kept", b"v"), Record(b"gone")] * 40, commit=False)
    sampler.feed([Record(b"kept", b"v")] * 3)
    kafka.produce_in_transaction(sampler.topic, [Record(b"gone", b"v")] * 9, commit=False)
    sampler.run_to_end()

    assert seen(sampler.audit()) == {(b"kept", None): 33}


def test_exit_at_end_does_not_wait_for_an_open_input_transaction(sampler, kafka):
    sampler.feed([Record(b"k", b"v")] * 30)
    producer = kafka.producer({"transactional.id": sampler.topic, "transaction.timeout.ms": 600_000})
    producer.init_transactions()
    producer.begin_transaction()
    kafka.produce(sampler.topic, [Record(b"k", b"v")] * 12, producer)
    sampler.run_to_end()
    assert kafka.snapshots(sampler.output)[-1]["seen"] == 30

    producer.commit_transaction()
    kafka.read(sampler.topic)  # The commit returns before its markers are written.
    sampler.run_to_end()
    assert seen(sampler.audit()) == {(b"k", None): 42}


def test_filtered_records_are_left_out_and_counted(make_sampler):
    sampler = make_sampler(where=("value:status>=500", "key~^api-", "header:debug=null", "value:user!=bot"))
    passing = [Record(b"api-1", as_json(status=status)) for status in (500, "503", 599.5)]
    failing = [
        Record(b"api-1", as_json(status=499)),
        Record(b"api-1", as_json(status="abc")),
        Record(b"api-1", b"{broken"),
        Record(b"web-api-1", as_json(status=500)),
        Record(b"api-1", as_json(status=500), (("debug", b"1"),)),
        Record(b"api-1", as_json(status=500, user="bot")),
    ]
    sampler.feed((passing + failing) * 20)
    sampler.start().wait_until_ready()

    assert seen(sampler.wait_until_exact()) == {(b"api-1", None): 60}
    sampler.wait_for_metric("records_skipped_total", 120, reason="filtered")


def test_an_oversized_record_keeps_its_place_cut_and_marked(make_sampler):
    sampler = make_sampler(size=10, max_record_bytes=2000)
    values = [as_json(text="é" * 3000), random.Random(0).randbytes(5000), b"a" * 2001, b"b" * 1999, b"small"]
    sampler.feed([Record(b"k", value) for value in values] + [Record(b"k", b"v", (("h", b"x" * 9000),))])
    sampler.run_to_end()

    records = sampler.audit()[b"k", None][-1]["records"]
    assert sorted(each["value_bytes"] for each in records if each.get("truncated")) == [1, 2001, 5000, 6012]


def test_a_record_larger_than_any_of_our_messages_is_cut(make_sampler, kafka):
    sampler = make_sampler(topics=[kafka.create_topic(config={"max.message.bytes": 8 << 20})])
    noise = random.Random(0).randbytes(3 << 20)
    sampler.feed([Record(b"k", noise), Record(noise, b"v"), Record(b"k", b"\x01" * (3 << 20))])
    sampler.run_to_end()

    history = sampler.audit()
    assert [each["truncated"] for snapshots in history.values() for each in snapshots[-1]["records"]] == [
        True
    ] * 3


def test_a_reservoir_larger_than_a_message_is_split_restored_and_shrinks(make_sampler, kafka):
    sampler = make_sampler(size=40)
    rng = random.Random(0)
    sampler.feed([Record(b"big", rng.randbytes(100_000)) for _ in range(40)])
    sampler.run_to_end()
    sampler.feed([Record(b"big", b"small")] * 40)
    sampler.run_to_end()
    sampler.feed([Record(b"big", b"small")] * 20_000)
    sampler.run_to_end()
    sampler.feed([Record(b"big", b"small")])
    sampler.run_to_end()

    parts = [snapshot["parts"] for snapshot in sampler.audit()[b"big", None]]
    assert max(parts) > 4
    assert parts[-1] == 1
    state = {record.key: record.value for record in kafka.read(f"{sampler.name}.state")}
    assert sum(len(value or b"") for value in state.values()) < 1_000_000


def test_offsets_can_be_left_out(make_sampler):
    sampler = make_sampler(omit_offsets=True)
    sampler.feed(orders(500))
    sampler.run_to_end()

    assert not any("offsets" in snapshots[-1] for snapshots in sampler.audit().values())


def test_show_prints_the_latest_whole_snapshots_in_key_order(sampler):
    for seed in range(2):
        sampler.feed(orders(200, seed=seed))
        sampler.run_to_end()

    shown = [json.loads(line) for line in sampler.command("show").stdout.splitlines()]
    latest = [snapshots[-1] for _, snapshots in sorted(sampler.audit().items())]

    def outline(snapshot):
        places = [(record["partition"], record["offset"]) for record in snapshot["records"]]
        return snapshot["key"], snapshot["sequence"], snapshot["seen"], places

    assert [*map(outline, shown)] == [*map(outline, latest)]
