import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.units import (
    MAX_DURATION_MS,
    format_duration,
    format_size,
    parse_duration,
    parse_size,
)


@pytest.mark.parametrize(
    ("text", "ms"),
    [
        ("500ms", 500),
        ("10s", 10_000),
        ("5m", 300_000),
        ("1h", 3_600_000),
        ("7d", 604_800_000),
        ("1h30m", 5_400_000),
        (" 1.5 H ", 5_400_000),
        ("0.001s", 1),
        ("250MS", 250),
        ("0", 0),
    ],
)
def test_a_duration_is_read_as_milliseconds(text, ms):
    assert parse_duration(text) == ms


@pytest.mark.parametrize(
    "text", ["", "10", "-1s", "1M", "1w", "0.5ms", "1e3s", "s", "10sec", "99999d", "\u0665s"]
)
def test_a_duration_that_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match=repr(text)):
        parse_duration(text)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("1048576", 2**20),
        ("256MiB", 2**28),
        ("256Mi", 2**28),
        ("1G", 10**9),
        ("1 gb", 10**9),
        ("1.5KiB", 1536),
        ("7B", 7),
    ],
)
def test_a_size_is_read_as_kubernetes_reads_it(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "MiB", "-1G", "1e+06", "1iB", "1,5G", "1X"])
def test_what_is_not_a_size_is_refused(text):
    with pytest.raises(ValueError, match="not a size"):
        parse_size(text)


@given(st.integers(0, MAX_DURATION_MS // 1000), st.sampled_from([1, 1000]))
def test_a_formatted_duration_reads_back(number, unit):
    assert parse_duration(format_duration(number * unit)) == number * unit


@given(st.integers(0, 2**30), st.sampled_from([1, 1000, 2**10, 2**20, 10**9]))
def test_a_formatted_size_reads_back(number, unit):
    assert parse_size(format_size(number * unit)) == number * unit


@given(st.text() | st.text("0123456789. dhmskMGiB-"))
def test_any_text_is_either_refused_or_means_the_same_when_formatted_again(text):
    for parse, spell in ((parse_duration, format_duration), (parse_size, format_size)):
        try:
            amount = parse(text)
        except ValueError:
            continue
        assert amount >= 0
        assert amount > 10**19 or parse(spell(amount)) == amount
