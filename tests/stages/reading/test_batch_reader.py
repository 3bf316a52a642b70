import json

import pytest

from kreservoir.core.formats import record
from tests.support.messages import message, reading, shown

WINDOWED = {"window_ms": 1000, "slide_ms": 1000, "grace_ms": 0}


def test_a_record_is_redacted_before_it_is_truncated():
    value = {"email": "secret", "padding": "x" * 2000}
    cut = shown(reading(1024, redact=("value:email",)), value)
    assert cut["value"].startswith('{"email": "[redacted]", "padding": "xxx')
    assert (cut["truncated"], cut["value_bytes"]) == (True, len(json.dumps(value)))


def test_a_record_that_fits_once_redacted_is_whole():
    whole = shown(reading(1024, redact=("value:photo",)), {"photo": "x" * 2000})
    assert whole["value"] == {"photo": "[redacted]"}
    assert "truncated" not in whole


@pytest.mark.parametrize("padding", [0, 2000])
def test_a_payload_that_cannot_be_redacted_is_withheld(padding):
    broken = message(b'{"email": "secret", ' + b" " * padding, key=b"k" + b" " * padding)
    withheld = shown(reading(1024, redact=("value:email",), **WINDOWED), broken)
    assert (withheld["withheld"], withheld["value"]) == (True, None)
    assert "secret" not in str(withheld)


def test_with_windows_each_record_can_be_restored_as_redacted():
    records = [message(b'{\n"a": "secret"}\n', b"\xff", [("h", b"secret")]), message(b'{"a":1}')]
    bodies, originals = reading(redact=("value:a", "header:h"), **WINDOWED).encode(records)
    assert [record.restore(*pair)[:3] for pair in zip(bodies, originals, strict=True)] == [
        (b"\xff", b'{\n"a": "[redacted]"}\n', [("h", b"[redacted]")]),
        (None, b'{"a":"[redacted]"}', None),
    ]


def test_without_windows_no_original_is_kept():
    assert reading().encode([message(b"{\n}"), message(b"{}")])[1] is None


@pytest.mark.parametrize(
    ("format", "value", "encoding"), [("text", "[1]", "text"), ("bytes", "WzFd", "base64")]
)
def test_a_format_decides_how_a_record_is_shown_and_it_is_still_restored(format, value, encoding):
    reader, key = reading(value_format=format, key_format="long", **WINDOWED), (42).to_bytes(8)
    found = shown(reader, message(b"[1]", key))
    assert (found["key"], found["value"], found["value_encoding"]) == ("42", value, encoding)
    (body,), (original,) = reader.encode([message(b"[1]", key)])
    assert record.restore(body, original)[:2] == (key, b"[1]")
