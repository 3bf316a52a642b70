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
        ("20240229", 20_240_229_000),
    ],
)
def test_an_epoch_times_size_gives_its_unit(text, ms):
    assert times.parse(text.encode()) == ms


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
    assert times.parse(text.encode()) == NOON + after_noon


@pytest.mark.parametrize(
    "text",
    [
        *["", "now", "NaN", "true", "12:00", "02/03/2024", "2023-02-29", "0000-01-01", "2024-02-29T25:00"],
        *["2024-02-29T12:60", "2024-02-29T24:00:01", "2024-02-29T12:00+24:00", "2024-02-29 12:00 PM"],
        *["2024-02-29 12:00 CET", "2024-02-29T12:00[Europe/Paris]", "9999-12-31T23:59:59-01:00"],
        *["1e20", "1e999999999999999999999", "-99999999999"],
    ],
)
def test_what_is_ambiguous_or_impossible_is_no_time(text):
    assert times.parse(text.encode()) == NO_TIME


_zones = st.none() | st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))


@given(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=_zones), st.sampled_from("T "))
@unhurried
def test_it_agrees_with_datetime(moment, separator):
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    assert times.parse(moment.isoformat(separator).encode()) == since // timedelta(milliseconds=1)


def test_arrays_agree_with_single_times_at_every_change_of_unit():
    epochs = [sign * 10**power + step for sign in (1, -1) for power in range(19) for step in (-1, 0, 1)]
    epochs += [2**63 - 1, -(2**63)]
    assert times.from_epochs(np.array(epochs)).tolist() == [times.parse(b"%d" % epoch) for epoch in epochs]


def test_a_kafka_timestamp_is_always_milliseconds():
    assert times.from_timestamps(np.array([0, 5, -1, 2**63 - 1])).tolist() == [0, 5, NO_TIME, NO_TIME]
