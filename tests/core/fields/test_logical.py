"""Connect's and Debezium's logical types, which must read alike in the JSON envelope and in Avro."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.estimate.profile import profile
from kreservoir.core.fields import connect
from kreservoir.core.fields.source import Source
from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.batch_reader import BatchReader
from tests.support.connect import (
    ANY_SCALE,
    CONNECT,
    DATE,
    DAY,
    DEBEZIUM,
    MICROS,
    MONEY,
    NOON_S,
    ORDER,
    TWELVE_FIFTY,
    Avro,
    Envelopes,
    envelope,
    order,
    struct,
    typed,
)
from tests.support.flushes import packed
from tests.support.messages import batch, message, reading, shown
from tests.support.registry import FakeRegistry
from tests.support.snapshots import snapshot

MILLIS, NANOS = typed("int64", DEBEZIUM + "Timestamp"), typed("int64", DEBEZIUM + "NanoTimestamp")
MICRO_TIME = typed("int64", DEBEZIUM + "MicroTime")
POSTGRES_INFINITY = 9223372036825200000


@pytest.fixture(scope="module", params=["envelope", "avro"])
def converter(request):
    if request.param == "envelope":
        yield Envelopes
    else:
        with FakeRegistry() as registry:
            yield Avro(registry)


def reader_for(converter, **settings):
    """`value:@x` in a setting is the field x of the row."""

    def placed(setting):
        if isinstance(setting, tuple):
            return tuple(map(placed, setting))
        return setting.replace(":@", f":{converter.prefix}") if isinstance(setting, str) else setting

    return reading(decoder=converter.decoder, **{name: placed(it) for name, it in settings.items()})


def published(reader, *records):
    bodies, _ = reader.encode(batch(*records).records)
    return snapshot([body.partition(b'"value":')[2].rpartition(b',"value_enc')[0] for body in bodies])


def times_of(converter, kinds_and_values, **settings):
    payloads = [converter.write(struct(x=kind), {"x": value}) for kind, value in kinds_and_values]
    reader = reader_for(converter, window_ms=1000, time_by="value:@x", **settings)
    return reader.columns(batch(*payloads)).times.tolist()


def ms(text):
    return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000)


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        (MONEY, TWELVE_FIFTY, "12.50"),
        (MONEY, b"\xff", "-0.01"),
        (typed("bytes", CONNECT + "Decimal", scale="8"), b"\0", "0.00000000"),
        (typed("bytes", CONNECT + "Decimal", scale="-2"), b"\x07", "700"),
        (ANY_SCALE, {"scale": 2, "value": TWELVE_FIFTY}, "12.50"),
        (ANY_SCALE, {"scale": 18, "value": (10**18 + 1).to_bytes(9)}, "1.000000000000000001"),
        (ANY_SCALE, {"scale": 2**31 - 1, "value": b"\1"}, "1E-2147483647"),
        (DATE, DAY, "2024-02-29"),
        (typed("int32", CONNECT + "Date"), -1, "1969-12-31"),
        (typed("int32", CONNECT + "Time"), 45_000_250, "12:30:00.250000"),
        (typed("int32", DEBEZIUM + "Time"), 0, "00:00:00"),
        (MICRO_TIME, 86_399_999_999, "23:59:59.999999"),
        (typed("int64", DEBEZIUM + "NanoTime"), 1, "00:00:00.000000001"),
        (typed("int64", CONNECT + "Timestamp"), NOON_S * 1000, "2024-02-29T12:00:00Z"),
        (MILLIS, -1, "1969-12-31T23:59:59.999000"),
        (MICROS, NOON_S * 10**6 + 1, "2024-02-29T12:00:00.000001"),
        (NANOS, NOON_S * 10**9 + 123_456_789, "2024-02-29T12:00:00.123456789"),
        # These need no decoding.
        (
            typed("string", DEBEZIUM + "ZonedTimestamp"),
            "2024-02-29T13:00:00+01:00",
            "2024-02-29T13:00:00+01:00",
        ),
        (typed("int32", DEBEZIUM + "Year"), 2024, "2024"),
        (typed("int64", DEBEZIUM + "MicroDuration"), 90_000_000, "90000000"),
        (typed("int32", "date"), DAY, "19782"),
        # These do not fit their types.
        (DATE, -2147472692, "-2147472692"),
        (MICROS, POSTGRES_INFINITY, "9223372036825200000"),
        (MILLIS, 253_402_300_800_000, "253402300800000"),
        (MICRO_TIME, 86_400_000_000, "86400000000"),
        (MICRO_TIME, -1, "-1"),
        (typed("string", DEBEZIUM + "Date"), "today", "today"),
        (typed("bytes", CONNECT + "Decimal"), TWELVE_FIFTY, "BOI="),
        (typed("bytes", CONNECT + "Decimal", scale="two"), TWELVE_FIFTY, "BOI="),
    ],
)
def test_keys_filters_and_tables_all_read_the_same_value(converter, kind, value, text):
    payload = converter.write(struct(row=struct(x=kind)), {"row": {"x": value}})
    reader = reader_for(converter, key_by=("value:@row.x", "key:@row.x"), where=(f"value:@row.x={text}",))
    columns = reader.columns(batch(message(payload, key=payload)))
    assert (json.loads(columns.keys[0]), columns.skipped) == ([text, text], {})

    sample, path = published(reader, payload), f"{converter.prefix}row.x"
    assert sample.estimate("count", where=f"value:{path}={text}").estimate == 1
    [cell] = sample.columns()[f"value.{path}"]
    assert cell == type(cell)(text)
    [field] = [it for it in profile(sample).fields if it.source == f"value:{path}"]
    assert [it.label for it in field.commonest] == [text]


def test_a_null_stays_null(converter):
    payload = converter.write(ORDER, dict.fromkeys(order()))
    reader = reader_for(converter, key_by=("value:@day", "value:@total", "value:@rate"))
    assert reader.columns(batch(payload)).keys == [b"[null,null,null]"]


@pytest.mark.parametrize(
    ("kind", "value", "time"),
    [
        (DATE, DAY, ms("2024-02-29")),
        (DATE, -7305, ms("1950-01-01")),
        (MILLIS, NOON_S * 1000, NOON_S * 1000),
        (MILLIS, 86_400_000, ms("1970-01-02")),
        (MICROS, NOON_S * 10**6 + 999, NOON_S * 1000),
        (MICROS, -1, -1),
        (NANOS, 86_400 * 10**9, ms("1970-01-02")),
        (typed("string", DEBEZIUM + "IsoDate"), "2024-02-29Z", ms("2024-02-29")),
        (MILLIS, NOON_S * 10**6, NOON_S * 1000),  # The producer has mistaken the unit.
        (MICROS, POSTGRES_INFINITY, NO_TIME),
        (DATE, -2147472692, NO_TIME),
        (MICRO_TIME, 45_000_000_000, NO_TIME),
    ],
)
def test_a_time_has_the_unit_of_its_type(converter, kind, value, time):
    assert times_of(converter, [(kind, value)]) == [time]
    mixed = [(MICROS, 1000), (kind, value), (kind, None), (typed("int64"), NOON_S)]
    assert times_of(converter, mixed) == [1, time, NO_TIME, NOON_S * 1000]


def test_a_unit_in_the_settings_applies_to_the_number_as_it_was_written(converter):
    values = [(MICROS, NOON_S * 10**6), (MILLIS, NOON_S * 1000)]
    assert times_of(converter, values, time_format="us") == [NOON_S * 1000, NOON_S]


def test_a_weight_is_the_decimal_or_the_number_that_a_time_was_written_as(converter):
    rows = batch(converter.write(ORDER, order()))
    weights = [reader_for(converter, weight_by=f"value:@{it}").columns(rows).weights[0] for it in order()]
    assert weights == [1, DAY, NOON_S * 10**6, 12.5, 1.25]


def test_the_parts_of_a_variable_scale_decimal_can_still_be_sources(converter):
    reader = reader_for(converter, key_by=("value:@rate.scale", "value:@rate.value"))
    assert reader.columns(batch(converter.write(ORDER, order()))).keys == [b'["3","BOI="]']


@pytest.mark.parametrize("forgotten", [b"2024-02-29", b"19782"])
def test_a_key_rule_may_name_a_date_in_either_form(converter, forgotten):
    reader = reader_for(converter, key_by=("value:@day",))
    reader = replace(reader, rules=[reader.redactor.rule_for_keys([forgotten])])
    rows = batch(*(converter.write(ORDER, order(day=day)) for day in (DAY, DAY + 1)))
    assert reader.columns(rows).included.tolist() == [False, True]


@pytest.mark.parametrize("forgotten", [b'{"id":12.50}', b'{"id":{"scale":2,"value":"BOI="}}'])
def test_a_key_rule_may_name_an_avro_key_in_either_form(forgotten):
    with FakeRegistry() as registry:
        avro = Avro(registry)
        keys = [avro.write(struct(id=ANY_SCALE), {"id": {"scale": n, "value": TWELVE_FIFTY}}) for n in (2, 0)]
        reader = reader_for(avro)
        reader = replace(reader, rules=[reader.redactor.rule_for_keys([forgotten])])
        columns = reader.columns(batch(*(message({}, key=key) for key in keys)))
    assert [(type(key), key) for key in columns.keys] == [(bytes, b'{"id":12.50}'), (bytes, b'{"id":1250}')]
    assert columns.included.tolist() == [False, True]


@pytest.mark.parametrize(
    ("where", "settings"),
    [
        ("day=19782", {}),
        ("day in 5,19782", {}),
        ("day in 5,2024-02-29", {}),
        ("day<2024-03", {}),
        ("day~^2024-02", {}),
        (f"at<={NOON_S}000000", {}),
        ("at<2024-02-29T13:30+01:00", {}),
        ("at<2024-03-01", {"time_format": "us"}),
        (f"at={NOON_S}000000", {"time_format": "us"}),
    ],
)
def test_a_filter_may_compare_a_time_with_its_number_or_with_a_time(converter, where, settings):
    rows = [converter.write(ORDER, it) for it in (order(), order(day=DAY + 1, at=(NOON_S + 86_400) * 10**6))]
    reader = reader_for(
        converter, where=(f"value:@{where}",), window_ms=1000, time_by="value:@at", **settings
    )
    assert reader.columns(batch(*rows)).included.tolist() == [True, False]


def test_an_estimate_may_compare_a_timestamp_with_its_number(converter):
    rows = [converter.write(ORDER, order(at=NOON_S * 10**6 + n)) for n in range(3)]
    sample, prefix = published(reader_for(converter), *rows), f"value:{converter.prefix}"
    found = sample.estimate("sum", f"{prefix}total", where=f"{prefix}at>{NOON_S}000000")
    assert (found.estimate, found.reliable) == (25, True)


def test_an_envelopes_dates_still_have_a_mean():
    sample = snapshot([envelope(ORDER, order(day=day)) for day in (10, 20)])
    assert sample.estimate("mean", "value:payload.day").estimate == 15


@pytest.mark.parametrize("part", ["key", "value"])
@pytest.mark.parametrize(
    "rule", ["day=19782", "day=2024-02-29", "total=12.50", "total=BOI=", "rate=1.250", "rate.value=BOI="]
)
def test_a_record_rule_may_name_either_form(converter, part, rule):
    reader = reader_for(converter)
    reader = replace(reader, rules=[reader.redactor.rule_for_value(f"{part}:{rule}")])
    other = order(day=1, total=b"\1", rate={"scale": 0, "value": b"\1"})
    records = [message(**{"value": {}, part: converter.write(ORDER, row)}) for row in (order(), other)]
    assert [shown(reader, it).get("withheld") for it in records] == [True, None]


def test_a_rule_erases_a_stored_record_by_the_value_that_exports_show(converter):
    reader = reader_for(converter)
    bodies, _ = reader.encode(batch(*(converter.write(ORDER, order(day=n)) for n in (DAY, 1))).records)
    redactor = replace(reader, rules=[reader.redactor.rule_for_value("value:day=2024-02-29")]).redactor
    swept = redactor.redact_candidates([packed(n, "in", 0, n, body) for n, body in enumerate(bodies)])
    assert [b"ann" in candidate for candidate in swept] == [False, True]


def test_masks_see_the_written_form(converter):
    masks = Definition(seed="s", redact=("value:rate.value",), hash=("value:at",))
    reader = BatchReader(masks, 1 << 18, converter.decoder, secret="s")
    record = message(converter.write(ORDER, order()), key=b"%d" % order()["at"])
    hashed = Hasher("s")(record.key()).decode()
    assert shown(reader, record)["key"] == hashed
    [row] = published(reader, record).rows()
    found = [row[f"value.{converter.prefix}{name}"] for name in ("rate.value", "at", "day")]
    assert found == ["[redacted]", hashed, "2024-02-29"]


def test_a_pattern_finds_a_card_number_in_a_decimal(converter):
    schema = struct(card=typed("bytes", CONNECT + "Decimal", scale="0"))
    payloads = [converter.write(schema, {"card": n.to_bytes(8)}) for n in (4111111111111111, 7)]
    sample = published(reader_for(converter, redact_pattern=("card",)), *payloads)
    assert sample.columns()[f"value.{converter.prefix}card"] == ["[redacted]", "7"]


def test_the_sweep_finds_a_card_number_in_a_stored_envelope():
    schema = struct(card=typed("bytes", CONNECT + "Decimal", scale="0"))
    [body], _ = reading().encode(batch(envelope(schema, {"card": (4111111111111111).to_bytes(8)})).records)
    swept = reading(redact_pattern=("card",)).redactor.redact_candidate(packed(0, "in", 0, 0, body))
    assert b'"payload":{"card":"[redacted]"}' in swept


def test_a_snapshot_shows_an_avro_key_as_its_reservoir_does():
    with FakeRegistry() as registry:
        avro = Avro(registry)
        reader = reader_for(avro)
        for schema, key, text in (
            (DATE, DAY, "2024-02-29"),
            (struct(day=DATE), {"day": 0}, '{"day":"1970-01-01"}'),
        ):
            record = message({}, key=avro.write(schema, key))
            assert reader.columns(batch(record)).keys[0].decode() == shown(reader, record)["key"] == text


def test_a_snapshot_keeps_an_envelopes_own_bytes():
    payload = envelope(ORDER, order())
    sample = published(reading(), payload)
    assert sample.records[0].value_text == sample.columns()["value"][0] == payload.decode()


@pytest.mark.parametrize(
    ("schema", "value", "path", "field", "whole"),
    [
        (DATE, DAY, "", b"2024-02-29", "2024-02-29"),
        ({"type": "array", "items": DATE}, [0, None], "[0]", b"1970-01-01", ["1970-01-01", None]),
        ({"keys": typed("string"), "values": MONEY}, {"a": TWELVE_FIFTY}, ".a", b"12.50", {"a": 12.5}),
        ({"keys": DATE, "values": MONEY}, [[0, TWELVE_FIFTY]], "[0][1]", b"12.50", [["1970-01-01", 12.5]]),
        (struct(a=struct(b=DATE)), {"a": {"b": 0}}, ".a", b'{"b":"1970-01-01"}', {"a": {"b": "1970-01-01"}}),
        (struct(a=MONEY), {"a": 12.5}, ".a", b"12.5", {"a": 12.5}),
        (struct(a=MONEY), {"a": "[redacted]"}, ".a", b"[redacted]", {"a": "[redacted]"}),
        (struct(a=DATE), {"a": True, "b": 1}, ".a", b"true", {"a": True, "b": 1}),
        (None, {"a": 1}, ".a", b"1", {"a": 1}),
    ],
)
def test_an_envelope_is_decoded_wherever_its_schema_leads(schema, value, path, field, whole):
    payload = envelope(schema, value)
    assert Source.parse(f"value:payload{path}").text("t", None, None, payload) == field
    assert json.loads(connect.decode(payload)) == {"schema": schema, "payload": whole}


NAMES = st.sampled_from([it["name"] for it in (DATE, MICROS, MONEY, ANY_SCALE)] + ["a", "BOI=", ""])
MEMBERS = st.sampled_from(
    ["name", "field", "fields", "items", "keys", "values", "parameters", "scale", "value"]
)
ANY_JSON = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | NAMES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(MEMBERS, inner, max_size=4),
)


@given(ANY_JSON | st.sampled_from([DATE, MICROS, MONEY, ANY_SCALE]), ANY_JSON)
def test_no_envelope_raises_and_its_field_agrees_with_its_whole(schema, value):
    payload = envelope(struct(x=schema) if isinstance(schema, dict) else schema, {"x": value})
    source = Source.parse("value:payload.x")
    without_schema = connect.decode(payload).replace(b'"schema"', b'"other"')
    assert source.text("t", None, None, payload) == source.text("t", None, None, without_schema)
