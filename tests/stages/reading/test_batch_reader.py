import json

import pytest

from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats import record
from tests.support.messages import batch, message, reading, shown

WINDOWED = {"window_ms": 1000, "slide_ms": 1000, "grace_ms": 0}


def test_by_default_only_the_keys_are_read():
    columns = reading().columns(batch(message(key=b"a"), message()))
    assert (columns.keys, columns.skipped) == ([b"a", None], {})
    assert columns.times is columns.weights is columns.kept is None


def test_a_record_is_skipped_for_the_first_reason_that_applies():
    reader = reading(where=("value:ok=true",), time_by="value:t", weight_by="value:w", **WINDOWED)
    values = [{"t": 9}, {"ok": True}, {"ok": True, "t": 8}, {"ok": True, "t": 7, "w": 2}, {}]
    columns = reader.columns(batch(*values))
    assert columns.skipped == {"filtered": 2, "no_time": 1, "bad_weight": 1}
    assert columns.kept.tolist() == [False, False, False, True, False]
    assert columns.times.tolist() == [9000, NO_TIME, 8000, 7000, NO_TIME]


def test_filters_are_joined_by_and():
    columns = reading(where=("value:n>1", "value:n<4")).columns(batch(*({"n": n} for n in range(5))))
    assert columns.kept.tolist() == [False, False, True, True, False]


@pytest.mark.parametrize(
    "bad", [b"0", b"-1", b"1e999", b"1e-999", b'"NaN"', b'"inf"', b'"1,5"', b"true", b"null", b"[1]"]
)
def test_a_weight_is_a_finite_number_above_zero(bad):
    values = [b'{"w":%b}' % weight for weight in (b"1e-300", b"1e300", bad)]
    columns = reading(weight_by="value:w").columns(batch(*values))
    assert columns.weights.tolist() == [1e-300, 1e300, 1.0]
    assert (columns.kept.tolist(), columns.skipped) == ([True, True, False], {"bad_weight": 1})


def test_weights_and_times_may_come_from_headers():
    reader = reading(weight_by="header:w", time_by="header:t", half_life_ms=1000)
    columns = reader.columns(batch(message(headers=[("w", b"2.5"), ("t", b"1970-01-01 00:00:01")])))
    assert (columns.weights.tolist(), columns.times.tolist()) == ([2.5], [1000])


def test_weighing_by_bytes_skips_tombstones_and_empty_values():
    columns = reading(weight_by="bytes").columns(batch(message(b"abc", key=b"key"), b"", None))
    assert (columns.weights[0], columns.skipped) == (3, {"bad_weight": 2})


def test_a_record_without_a_timestamp_has_no_time(caplog):
    columns = reading(**WINDOWED).columns(batch(message(timestamp=5), message(timestamp=-1)))
    assert (columns.times.tolist(), columns.skipped) == ([5, NO_TIME], {"no_time": 1})
    assert "--time-by" in caplog.text


def test_skipped_records_are_logged_by_place_ever_more_rarely(caplog):
    reader = reading(time_by="value:t", **WINDOWED)
    for offset in range(0, 200, 2):
        reader.columns(batch({"t": 1}, {"t": "private"}, offset=offset))
    assert len(caplog.messages) == 7
    assert "topic orders, partition 3, offset 1: its time (value:t)" in caplog.messages[0]
    assert caplog.messages[-1].endswith("so far: 64.")
    assert "private" not in caplog.text


def test_a_batch_that_is_offered_again_is_counted_but_not_reported_again(caplog):
    reader = reading(time_by="value:t", **WINDOWED)
    for _ in range(20):
        assert reader.columns(batch(*[{}] * 100)).skipped == {"no_time": 100}
    assert len(caplog.messages) == 1


def test_a_record_is_redacted_before_it_is_cut():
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
