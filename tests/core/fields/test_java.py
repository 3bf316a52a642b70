"""Kafka Streams' windowed keys, and headers that hold Java's numbers."""

import json

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import payload_reader
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy.validation import check_masks
from kreservoir.core.sampler import Definition
from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.messages import batch, message, reading, shown
from tests.support.registry import FakeRegistry

T0 = 1_709_208_000_000
STARTS = [(T0 + n * 60_000).to_bytes(8) for n in range(3)]
SESSIONS = [(T0 + 10**6).to_bytes(8) + start for start in STARTS]


def keyed(keys):
    return batch(*(message(key=key) for key in keys))


@pytest.mark.parametrize(
    ("format", "in_front", "text"),
    [
        ("windowed", b"shop-a", b"shop-a"),
        ("windowed", b"shop-abc", b"shop-abc"),  # With its window, this is as long as a UUID.
        ("windowed-long", (42).to_bytes(8), b"42"),
        ("windowed-int", (-1).to_bytes(4, signed=True), b"-1"),
        ("session", b"shop-a", b"shop-a"),
        ("session-long", (7).to_bytes(8), b"7"),
    ],
)
def test_the_hint_names_the_format_that_gives_all_windows_one_key(caplog, format, in_front, text):
    keys = [in_front + window for window in (SESSIONS if format.startswith("session") else STARTS)]
    assert reading().columns(keyed(keys)).keys == keys
    [hint] = caplog.messages
    assert f"--key-format {format} reads" in hint

    reader = reading(key_format=format)
    assert reader.columns(keyed(keys)).keys == [text] * 3
    assert shown(reader, message(key=keys[0]))["key"] == text.decode()
    assert caplog.messages == [hint]


def test_a_key_without_a_window_stays_whole_and_is_counted(caplog):
    keys = [b"a-long-text-key", b"short", b"", None, b"shop" + STARTS[0]]
    columns = reading(key_format="windowed").columns(keyed(keys))
    assert (columns.keys, columns.unreadable) == ([*keys[:-1], b"shop"], {"key_format": 3})
    assert "takes a key and then a window of 8 bytes" in caplog.text


def test_fields_and_masks_reach_into_a_windowed_key():
    record = message({}, b'{"shop":"a","email":"ann@example.com"}' + STARTS[0])
    reader = reading(key_format="windowed", key_by=("key:shop",), redact=("key:email",))
    assert reader.columns(batch(record)).keys == [b"a"]
    assert json.loads(shown(reader, record)["key"]) == {"shop": "a", "email": "[redacted]"}


@pytest.mark.parametrize(("key_by", "text"), [("key", b'{"shop":"abcd"}'), ("key:shop", b"abcd")])
def test_a_windowed_avro_key_is_not_blamed_on_a_missing_registry(caplog, key_by, text):
    schema = {"type": "record", "name": "Key", "fields": [{"name": "shop", "type": "string"}]}
    with FakeRegistry() as registry:
        frame = registry.add("orders-key", json.dumps(schema))["id"].to_bytes(5)
        keys = keyed(frame + b"\x08abcd" + start for start in STARTS)
        options = {"decoder": RegistryDecoder({"url": registry.url}), "schema_registry": True}
        reader = reading(key_by=(key_by,), **options)
        reader.columns(keys)
        reader.finish()
        assert "--key-format windowed-schema reads" in caplog.text
        assert "--schema-registry" not in caplog.text
        for format in ("windowed", "windowed-schema"):
            assert reading(key_by=(key_by,), key_format=format, **options).columns(keys).keys == [text] * 3


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"key_format": "windowed-schema"}, "needs --schema-registry"),
        ({"key_format": "session-long", "key_by": ("key:id",)}, "has none"),
    ],
)
def test_the_key_in_front_has_the_rules_of_its_own_format(settings, hint):
    with pytest.raises(BadSettings, match=hint):
        payload_reader.check_formats(Definition(seed="", **settings))


def test_a_header_is_read_as_a_number_for_keys_times_weights_and_filters(caplog):
    records = [
        message(headers=[("tries", tries), ("at", (T0 + n).to_bytes(8))])
        for n, tries in enumerate([(3).to_bytes(4), (200).to_bytes(4), b"12", (-1).to_bytes(4, signed=True)])
    ]
    source = "header-int:tries"
    columns = reading(
        key_by=(source,), weight_by=source, where=(f"{source}>0",), time_by="header-long:at", half_life_ms=1
    ).columns(batch(*records))
    assert columns.keys == [b"3", b"200", b"12", b"-1"]
    assert columns.weights[:3].tolist() == [3, 200, 12]
    assert columns.times.tolist() == [T0, T0 + 1, T0 + 2, T0 + 3]
    assert columns.skipped == {"filtered": 1}
    assert not caplog.messages


@pytest.mark.parametrize(
    ("data", "hint"), [((3).to_bytes(4), "header-int:n"), (STARTS[0], "header-long:n"), (b"text", None)]
)
def test_a_binary_header_gets_one_hint(caplog, data, hint):
    reader = reading(key_by=("header:n",))
    for offset in (0, 1):
        reader.columns(batch(message(headers=[("n", data)]), offset=offset))
    assert [f"The source {hint} reads" in each for each in caplog.messages] == [True] * bool(hint)


def test_a_header_of_the_other_size_gets_the_hint_too(caplog):
    reading(key_by=("header-int:n",)).columns(batch(message(headers=[("n", STARTS[0])])))
    assert ["The source header-long:n reads" in each for each in caplog.messages] == [True]


def test_plain_longs_are_not_taken_for_empty_keys_with_windows():
    keys = [(1).to_bytes(8), (2).to_bytes(8)]
    assert reading(key_format="windowed").columns(batch(*(message(key=key) for key in keys))).keys == keys


@pytest.mark.parametrize("text", ["header-int:tries", 'header-long:"sent at"', "header:header-int:x"])
def test_a_header_source_has_one_spelling(text):
    assert str(Source.parse(text)) == text


def test_a_mask_on_a_header_is_refused_if_its_number_is_the_key():
    with pytest.raises(BadSettings, match="overlaps --key-by header-long:user"):
        check_masks(Definition(seed="", key_by=("header-long:user",), redact=("header:user",)))
