"""Keys and values in the formats that the flags name."""

import uuid

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import payload_reader
from kreservoir.core.sampler import Definition
from tests.support.messages import batch, message, reading

ID = uuid.UUID("00c0ffee-0000-4000-8000-00000000002a")


@pytest.mark.parametrize(
    ("format", "key", "text"),
    [
        ("long", (42).to_bytes(8), b"42"),
        ("long", (200).to_bytes(8), b"200"),
        ("long", b"\xff" * 8, b"-1"),
        ("int", b"\x80\0\0\0", b"-2147483648"),
        ("uuid", ID.bytes, str(ID).encode()),
        ("uuid", str(ID).upper().encode(), str(ID).encode()),
        ("bytes", b"\0\xff", b"\0\xff"),
        ("text", b"42", b"42"),
        ("long", None, None),
    ],
)
def test_a_key_is_the_text_of_its_format(caplog, format, key, text):
    columns = reading(key_format=format).columns(batch(message(key=key)))
    assert (columns.keys, columns.unreadable, caplog.text) == ([text], {}, "")


def test_a_key_that_does_not_fit_stays_itself_and_is_counted(caplog):
    columns = reading(key_format="long").columns(batch(*(message(key=it) for it in (b"abc", b"abc", b""))))
    assert (columns.keys, columns.unreadable) == ([b"abc", b"abc", b""], {"key_format": 3})
    assert "do not fit --key-format long" in caplog.text


@pytest.mark.parametrize(("format", "keys"), [("auto", [b"a", b"a"]), ("json", [b"a", None])])
def test_json_as_a_format_rules_out_logfmt(format, keys):
    reader = reading(value_format=format, key_by=("value:t",))
    assert reader.columns(batch(b'{"t":"a"}\0', b"t=a")).keys == keys


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"key_format": "schema"}, "needs --schema-registry"),
        ({"value_format": "text", "key_by": ("value:a",)}, "match:REGEX"),
        ({"key_format": "long", "where": ("key:id=1",)}, "a key has none"),
        ({"time_format": "ms", "half_life_ms": 5}, "needs --time-by"),
    ],
)
def test_a_format_that_contradicts_another_setting_is_refused(settings, hint):
    with pytest.raises(BadSettings, match=hint):
        payload_reader.check_formats(Definition(seed="s", **settings))
