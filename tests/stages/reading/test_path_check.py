"""The warning for a source that matches none of the first records."""

import pytest

from tests.support.messages import batch, message, reading

ORDER = {"tenant": "private", "user": {"email": "private"}, "lines": [{"sku": 1}], "note": None}


def feed(reader, records, size=300):
    for start in range(0, len(records), size):
        reader.columns(batch(*records[start : start + size], offset=start))


def test_a_mistyped_path_gets_one_warning_that_lists_the_fields(caplog):
    feed(reading(key_by=("value:tennant",)), [ORDER] * 2500)
    assert caplog.messages == [
        "--key-by value:tennant matches none of the first 1000 records. "
        "They have value:tenant, value:user.email, value:lines[0].sku, value:note."
    ]


@pytest.mark.parametrize(("position", "warnings"), [(999, 0), (1000, 1)])
def test_only_the_first_thousand_records_count(caplog, position, warnings):
    feed(reading(where=("value:rare=1",)), [{}] * position + [{"rare": 0}] * 5)
    assert len(caplog.messages) == warnings


def test_a_short_input_is_judged_when_it_ends(caplog):
    reader = reading(where=("value:nope=1",), redact=("value:lines[*].price", "value:lines[*].sku"))
    reader.finish()
    feed(reader, [ORDER] * 3)
    assert not caplog.messages
    reader.finish()
    reader.finish()
    assert [line.partition(" records")[0] for line in caplog.messages] == [
        "--where value:nope matches none of the first 3",
        "--redact value:lines[*].price matches none of the first 3",
    ]


def test_a_field_that_is_there_but_null_is_spelled_right(caplog):
    feed(reading(key_by=("value:note", "header:h")), [message(ORDER, headers=[("h", None)])] * 1000)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("source", "record", "ending"),
    [
        ("header:Trace", message(headers=[("trace", b"private")]), "They have header:trace."),
        ("header:trace", message(), "They have no headers."),
        ("key:id", message(key=b'{"ID":1}'), "They have key:ID."),
        ("value:id", message(b"\0\0\0\0\1avro"), "For Avro or Protobuf, add --schema-registry."),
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


def test_names_within_a_redacted_field_are_not_listed(caplog):
    reader = reading(key_by=("value:nope",), redact=("value:users[*].by_email",))
    feed(reader, [{"users": [{"by_email": {"private@example.com": 1}}]}])
    reader.finish()
    (warning,) = caplog.messages
    assert warning.endswith("They have value:users[0].by_email.")
