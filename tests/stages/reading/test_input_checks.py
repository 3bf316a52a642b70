"""The warning for a source that too many records lack."""

import pytest

from tests.support.messages import batch, message, reading

ORDER = {"tenant": "private", "user": {"email": "private"}, "lines": [{"sku": 1}], "note": None}


def feed(reader, records, size=300):
    for start in range(0, len(records), size):
        reader.columns(batch(*records[start : start + size], offset=start))


def test_a_mistyped_path_gets_one_warning_that_lists_the_fields(caplog):
    feed(reading(key_by=("value:tennant",)), [ORDER] * 2500)
    assert caplog.messages == [
        "--key-by value:tennant is found in none of the first 1000 records. "
        "They have value:tenant, value:user.email, value:lines[0].sku, value:note."
    ]


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"key_by": ("value:t",)}, "--key-by"),
        ({"where": ("value:t>5",)}, "--where"),
        ({"time_by": "value:t", "half_life_ms": 1}, "--time-by"),
    ],
)
@pytest.mark.parametrize(("lacking", "warned"), [(2, False), (3, True)])
def test_over_a_tenth_lacking_a_field_is_said_once(settings, flag, lacking, warned):
    reader = reading(**settings)
    feed(reader, ([{"t": 1_700_000_000}] * (20 - lacking) + [{"T": 1}] * lacking) * 200)
    reader.finish()
    expected = f"{flag} value:t is missing from 15% of 900 records. They have value:T."
    assert reader.column_reader.warnings == [expected] * warned


def test_a_producer_that_changes_late_is_noticed(caplog):
    feed(reading(key_by=("value:t",)), [message({"t": 1})] * 450_000 + [message({"u": 1})] * 150_000, 1000)
    (warning,) = caplog.messages
    assert warning.endswith("They have value:u.")


def test_records_that_are_filtered_out_need_no_key_and_a_filter_may_expect_absence(caplog):
    reader = reading(key_by=("value:t",), where=("value:kind!=null",))
    feed(reader, [{"kind": 1, "t": 1}, {}] * 1000)
    assert not caplog.messages


@pytest.mark.parametrize(("count", "warnings"), [(19, 0), (20, 2)])
def test_a_slow_topic_is_checked_when_it_pauses(caplog, count, warnings):
    reader = reading(where=("value:nope=1",))
    feed(reader, [ORDER] * count)
    reader.column_reader.on_caught_up()
    assert len(caplog.messages) == warnings


def test_a_short_input_is_checked_when_it_ends(caplog):
    reader = reading(key_by=("value:nope",))
    reader.finish()
    feed(reader, [ORDER] * 3)
    assert not caplog.messages
    reader.finish()
    reader.finish()
    (warning,) = caplog.messages
    assert warning.startswith("--key-by value:nope is found in none of the first 3 records")


def test_a_field_that_is_there_but_null_is_not_a_mistake(caplog):
    feed(reading(key_by=("value:note", "header:h")), [message(ORDER, headers=[("h", None)])] * 1000)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("source", "record", "ending"),
    [
        ("header:Trace", message(headers=[("trace", b"private")]), "They have header:trace."),
        ("header:trace", message(), "They have no headers."),
        ("key:id", message(key=b'{"ID":1}'), "They have key:ID."),
        ("value:id", message(b"\0\0\0\0\1avro"), "Avro or Protobuf, for which add --schema-registry."),
        ("value:id", message(b'{"id":'), "1 are malformed JSON."),
        ("value:id", message(b"a line"), "which the source match:REGEX reads."),
        ("value:id", message({"\x1b[2J": 1}), 'They have value:"\\u001b[2J".'),
        ("value:id", message({f"f{n}": 1 for n in range(99)}), "value:f38, value:f39 and more."),
    ],
)
def test_the_warning_says_what_is_there(caplog, source, record, ending):
    reader = reading(key_by=(source,))
    feed(reader, [record])
    reader.finish()
    (warning,) = caplog.messages
    assert warning.endswith(ending)


def test_names_that_a_pattern_masks_are_not_listed(caplog):
    reader = reading(key_by=("value:nope",), redact_pattern=("email",))
    feed(reader, [{"private@example.com": 1}])
    reader.finish()
    assert "They have" in caplog.text
    assert "private" not in caplog.text


def test_names_within_a_redacted_field_are_not_listed(caplog):
    reader = reading(key_by=("value:nope",), redact=("value:users[*].by_email",))
    feed(reader, [{"users": [{"by_email": {"private@example.com": 1}}]}])
    reader.finish()
    (warning,) = caplog.messages
    assert warning.endswith("They have value:users[0].by_email.")
