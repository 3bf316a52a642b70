import pytest

from kreservoir.core.fields.times import NO_TIME
from tests.support.messages import batch, message, reading

WINDOWED = {"window_ms": 1000, "slide_ms": 1000, "grace_ms": 0}


def test_by_default_only_the_keys_are_read():
    columns = reading().columns(batch(message(key=b"a"), message()))
    assert (columns.keys, columns.skipped) == ([b"a", None], {})
    assert columns.times is columns.weights is columns.included is None


def test_a_record_is_skipped_for_the_first_reason_that_applies():
    reader = reading(where=("value:ok=true",), time_by="value:t", weight_by="value:w", **WINDOWED)
    values = [{"t": 9}, {"ok": True}, {"ok": True, "t": 8}, {"ok": True, "t": 7, "w": 2}, {}]
    columns = reader.columns(batch(*values))
    assert columns.skipped == {"filtered": 2, "no_time": 1, "bad_weight": 1}
    assert columns.included.tolist() == [False, False, False, True, False]
    assert columns.times.tolist() == [9000, NO_TIME, 8000, 7000, NO_TIME]


def test_filters_are_joined_by_and():
    columns = reading(where=("value:n>1", "value:n<4")).columns(batch(*({"n": n} for n in range(5))))
    assert columns.included.tolist() == [False, False, True, True, False]


@pytest.mark.parametrize(
    "bad", [b"0", b"-1", b"1e999", b"1e-999", b'"NaN"', b'"inf"', b'"1,5"', b"true", b"null", b"[1]"]
)
def test_a_weight_is_a_finite_number_above_zero(bad):
    values = [b'{"w":%b}' % weight for weight in (b"1e-300", b"1e300", bad)]
    columns = reading(weight_by="value:w").columns(batch(*values))
    assert columns.weights.tolist() == [1e-300, 1e300, 1.0]
    assert (columns.included.tolist(), columns.skipped) == ([True, True, False], {"bad_weight": 1})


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
        reader.columns(batch({"t": 1_700_000_000}, {"t": "private"}, offset=offset))
    assert len(caplog.messages) == 7
    assert "topic orders, partition 3, offset 1: its time (value:t)" in caplog.messages[0]
    assert caplog.messages[-1].endswith("so far: 64.")
    assert "--time-format" in caplog.messages[0]
    assert "private" not in caplog.text


def test_a_batch_that_is_offered_again_is_counted_but_not_reported_again(caplog):
    reader = reading(time_by="value:t", **WINDOWED)
    for _ in range(20):
        assert reader.columns(batch(*[{"t": None}] * 100)).skipped == {"no_time": 100}
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ((42).to_bytes(8), "--key-format long"),
        ((200).to_bytes(4), "--key-format int"),
        (bytes(range(16)), "--key-format uuid"),
        (b"\0\0\0\0\7\x08acme", "--schema-registry"),
        (b"8 chars!", None),
    ],
)
def test_keys_that_look_like_a_format_get_one_hint(caplog, key, hint):
    reader = reading()
    for offset in range(3):
        reader.columns(batch(message(key=key), offset=offset))
    assert [hint in line for line in caplog.messages] == [True] * bool(hint)


def test_glue_is_named(caplog):
    reading().columns(batch(b"\3\0" + bytes(20)))
    assert "AWS Glue" in caplog.text


@pytest.mark.parametrize(
    ("time", "format", "year"),
    [(45351.5, "excel", 1970), (638448048000000000, "ticks", 1990), (9 * 10**13, None, 4821)],
)
def test_an_implausible_time_gets_one_warning_that_names_the_flag(caplog, time, format, year):
    reader = reading(time_by="value:t", **WINDOWED)
    for offset in range(3):
        reader.columns(batch({"t": time}, offset=offset))
    (warning,) = caplog.messages
    assert f"the year {year}" in warning
    assert "--time-format" in warning
    if format:
        reader = reading(time_by="value:t", time_format=format, where=("value:t>2024-02-29",), **WINDOWED)
        columns = reader.columns(batch({"t": time}))
        assert (columns.times.tolist(), columns.skipped, len(caplog.messages)) == ([1_709_208_000_000], {}, 1)


@pytest.mark.parametrize(
    ("where", "culprit"),
    [
        (("value:n>0", "value:n>9"), "--where value:n>9:"),
        (("value:n=1", "value:n=2"), "n=1 and --where value:n=2:"),
    ],
)
def test_filters_that_have_dropped_everything_say_so_once(caplog, where, culprit):
    reader = reading(where=where)
    for offset in range(3):
        reader.columns(batch(*[{"n": 1}, {"n": 2}] * 300, offset=offset))
    reader.finish()
    (warning,) = caplog.messages
    assert f"{culprit} all 1200 so far were filtered out" in warning


def test_unreadable_payloads_are_counted_and_still_sampled():
    columns = reading(key_by=("value:t",)).columns(batch(b"{", b"prose", b"prose", None, {"t": 1}))
    assert (columns.unreadable, columns.included) == ({"malformed_json": 1, "text": 2}, None)


@pytest.mark.parametrize(
    ("pattern", "key"), [(r"to (\S+)", b"[redacted]"), (r"(\w+)@", None), ("(INFO|WARN)", b"INFO")]
)
def test_a_key_takes_nothing_from_what_a_pattern_masks_though_a_filter_sees_it(pattern, key):
    reader = reading(
        key_by=(f"match:{pattern}",), redact_pattern=("email",), where=(r"match:@(\w+)=example",)
    )
    columns = reader.columns(batch(b"INFO sent to private@example.com"))
    assert (columns.keys, columns.included) == ([key], None)
