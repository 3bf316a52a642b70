from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields import times
from kreservoir.core.fields.times import NO_TIME
from tests.support.documents import unhurried

NOON = 1_709_208_000_000
"""2024-02-29T12:00:00Z"""
HOUR = 3_600_000


@pytest.mark.parametrize(
    ("text", "ms"),
    [
        ("1709208000", NOON),
        ("1709208000.1239", NOON + 123),
        ("1.709208e9", NOON),
        ("1709208000123", NOON + 123),
        ("1709208000123999", NOON + 123),
        ("1709208000123999999", NOON + 123),
        ("0", 0),
        ("-0.0001", -1),
        ("-86400", -24 * HOUR),
        ("99999999999", 99_999_999_999_000),
        ("100000000000", 100_000_000_000),
        ("20240230", 20_240_230_000),
    ],
)
def test_an_epoch_times_size_gives_its_unit(text, ms):
    assert times.parse_ms(text.encode()) == ms


@pytest.mark.parametrize(
    ("text", "after_noon"),
    [
        ("2024-02-29T12:00:00Z", 0),
        ("2024-02-29t12:00:00z", 0),
        ("2024-02-29 12:00:00", 0),
        (" 2024-02-29 12:00\n", 0),
        ("2024-02-29T12", 0),
        ("2024-02-29", -12 * HOUR),
        ("2024-02-29 9:00", -3 * HOUR),
        ("20240229T120000Z", 0),
        ("2024-W09-4T12:00", 0),
        ("2024-02-29T12:00:00.5", 500),
        ("2024-02-29 12:00:00,123", 123),
        ("2024-02-29T12:00:00.123999999Z", 123),
        ("2024-02-29T17:30:00+05:30", 0),
        ("2024-02-29T17:30:00+0530", 0),
        ("2024-02-29 04:00:00-08", 0),
        ("2024-02-29 04:00:00 -0800", 0),
        ("2024-02-29 12:00:00 UTC", 0),
        ("2024-02-29 14:00:00 GMT+2", 0),
        ("2024-02-29 13:00:00 +0100 CET", 0),
        ("2024-02-29T13:00:00+01:00[Europe/Paris]", 0),
        ("2024-02-29T24:00:00", 12 * HOUR),
        ("2024-02-29T11:59:60Z", 0),
    ],
)
def test_iso_8601_is_read_as_people_write_it(text, after_noon):
    assert times.parse_ms(text.encode()) == NOON + after_noon


@pytest.mark.parametrize(
    "text",
    [
        *["", "now", "NaN", "true", "12:00", "02/03/2024", "2023-02-29", "0000-01-01", "2024-02-29T25:00"],
        *["2024-02-29T12:60", "2024-02-29T24:00:01", "2024-02-29T12:00+24:00"],
        *["2024-02-29 12:00 CET", "2024-02-29T12:00[Europe/Paris]", "9999-12-31T23:59:59-01:00"],
        *["02/03/2024 12:00", "Thu Feb 29 12:00:00 CST 2024", "Feb 29 12:00:00", "30 Feb 2024", "[1,2,3]"],
        *["Feb 29, 2024 13:00:00 PM", '{"seconds":1,"other":2}', '{"$date":true,"a":[]}x', "[2024,2,30]"],
        *["1e20", "1e999999999999999999999", "-99999999999"],
    ],
)
def test_what_is_ambiguous_or_impossible_is_no_time(text):
    assert times.parse_ms(text.encode()) == NO_TIME


@pytest.mark.parametrize(
    ("text", "after_noon"),
    [
        ("20240229120000", 0),
        ("2024-02-29 12:00 PM", 0),
        ("20240229120000123", 123),
        ("20240229120000.5", 500),
        ("202402291200", 0),
        ("20240229", -12 * HOUR),
        ("29/Feb/2024:13:00:00 +0100", 0),
        ("[29/Feb/2024:13:00:00 +0100]", 0),
        ("[2024-02-29 12:00:00,007]", 7),
        ("2024/02/29 12:00:00", 0),
        ("2024.2.29 12:00:00.25", 250),
        ("2024-02-29 12:00:00 +0000 UTC m=+0.000012345", 0),
        ("2024-02-29 15:00:00.5 +0300 +03", 500),
        ("Thu, 29 Feb 2024 12:00:00 GMT", 0),
        ("Thu, 29 Feb 2024 07:00:00 -0500 (EST)", 0),
        ("Thu Feb 29 12:00:00 UTC 2024", 0),
        ("Thu Feb 29 12:00:00 2024", 0),
        ("Thu Feb 29 2024 13:00:00 GMT+0100 (Central European Standard Time)", 0),
        ("Feb 29, 2024 12:00:00 PM", 0),
        ("Feb 29, 2024, 12:00:00\u202fAM", -12 * HOUR),
        ("February 29, 2024 at 1:00 pm", HOUR),
        ("29 Feb 2024 12:00:00", 0),
        ("29-FEB-2024 12:00:00.123", 123),
        ("[2024,2,29,12,0,0]", 0),
        ("[2024,2,29,12,0,0,123000000]", 123),
        ("[2024,2,29,12,0]", 0),
        ('{"$date":"2024-02-29T12:00:00Z"}', 0),
        ('{"$date":{"$numberLong":"1709208000001"}}', 1),
        ('{"$date":1709208000001}', 1),
        ('{"seconds":1709208000,"nanos":0}', 0),
        ('{"nanos":5000000,"seconds":"1709208000"}', 5),
        ("/Date(1709208000000)/", 0),
        ("/Date(1709208000000+0100)/", 0),
    ],
)
def test_an_unambiguous_notation_is_read(text, after_noon):
    assert times.parse_ms(text.encode()) == NOON + after_noon


@pytest.mark.parametrize(
    ("format", "text", "ms"),
    [
        ("excel", "45351.5", NOON),
        ("excel", "45351.33333333333", NOON - 4 * HOUR),
        ("ticks", "638448048000000000", NOON),
        ("s", "20240229", 20_240_229_000),
        ("ms", "5", 5),
        ("us", "5999", 5),
        ("ns", "-1", -1),
        ("s", "1709208000000", NO_TIME),
        ("s", "2024-02-29", NO_TIME),
        ("%d/%m/%Y %H:%M", "02/03/2024 12:00", NOON + 48 * HOUR),
        ("%m/%d/%Y %H:%M %z", "02/29/2024 13:00 +0100", NOON),
        ("%m/%d/%Y", "29/02/2024", NO_TIME),
    ],
)
def test_a_format_settles_what_is_ambiguous(format, text, ms):
    assert times.parse_ms(text.encode(), times.validate_format(format)) == ms


@pytest.mark.parametrize(
    ("format", "hint"),
    [
        ("yyyy-MM-dd", "strptime"),
        ("%b %d", "no year"),
        ("%Y %Z", "%z"),
        ("%Y %I", "%p"),
        ("%Y %Q", "Q"),
        ("%Y%Y", "not a"),
    ],
)
def test_a_format_that_cannot_work_is_refused(format, hint):
    with pytest.raises(ValueError, match=hint):
        times.validate_format(format)


_zones = st.none() | st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))


@given(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=_zones), st.sampled_from("T "))
@unhurried
def test_parsing_agrees_with_datetime(moment, separator):
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    assert times.parse_ms(moment.isoformat(separator).encode()) == since // timedelta(milliseconds=1)


def test_arrays_agree_with_single_times_at_every_change_of_unit():
    epochs = [sign * 10**power + step for sign in (1, -1) for power in range(19) for step in (-1, 0, 1)]
    epochs += [2**63 - 1, -(2**63)]
    epochs += [20240229, 202402291200, 20240229120000, 20240229120000123, 20241301]
    assert times.from_epochs(np.array(epochs)).tolist() == [times.parse_ms(b"%d" % epoch) for epoch in epochs]


def test_a_kafka_timestamp_is_always_milliseconds():
    assert times.from_timestamps(np.array([0, 5, -1, 2**63 - 1])).tolist() == [0, 5, NO_TIME, NO_TIME]


@pytest.mark.parametrize(
    ("more", "ms"),
    [
        ("", NOON - 12 * HOUR),
        (',"hour":12,"minute":0,"second":0,"nanos":5000000,"specialValue":null,"precision":6', NOON + 5),
        (',"hour":13,"offsetSeconds":3600,"zoneId":"Europe/Paris"', NOON),
        (',"hour":13,"offsetSeconds":null,"zoneId":"Europe/Paris"', NO_TIME),
        (',"hours":12', NO_TIME),
        (',"hour":"12"', NO_TIME),
        (',"year":0', NO_TIME),
        (',"day":null', NO_TIME),
    ],
)
def test_a_date_may_be_an_object_as_protobuf_and_debezium_write_it(more, ms):
    assert times.parse_ms(b'{"year":2024,"month":2,"day":29%b}' % more.encode()) == ms
