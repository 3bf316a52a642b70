import time

import pytest

from kreservoir.edges.config import values

MARCH = 1_772_357_400_000
"""2026-03-01 09:30 UTC."""


@pytest.mark.parametrize("text", ["2026-03-01T09:30", "2026-03-01T11:30+02:00", "1772357400", str(MARCH)])
def test_a_time_is_in_utc_unless_it_has_an_offset(text):
    assert values.moment(text) == values.start(text) == MARCH


@pytest.mark.parametrize(("text", "ago_s"), [("1h", 3600), ("-90m", 5400), ("2d ago", 172_800), ("now", 0)])
def test_a_duration_counts_back_from_now(text, ago_s, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: MARCH / 1000)
    assert values.moment(text) == MARCH - ago_s * 1000


@pytest.mark.parametrize("text", ["", "0", "15", "20260301", "1M", "2026-02-30", "tomorrow"])
def test_what_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match=r"needs a unit|is not a time"):
        values.moment(text)
