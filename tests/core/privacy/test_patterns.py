import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.patterns import MAX_MATCHES, Patterns


def masked(text, *patterns):
    return Patterns(patterns).mask(text.encode()).decode().replace("[redacted]", "#")


@pytest.mark.parametrize(
    ("pattern", "before", "after"),
    [
        ("email", "to <o'neil+x@mail.example.co.uk>, and José@bücher.example.", "to <#>, and #."),
        ("email", "/login?user=a%40example.com&b=1", "/login?user=#&b=1"),
        ("email", "root@localhost @home", "root@localhost @home"),
        ("card", "4111 1111 1111 1111, 3782-822463-10005 or x5555555555554444", "#, # or x#"),
        ("card", "7 4111 1111 1111 1111 1230", "7 # 1230"),
        ("card", "4111111111111112 at 1700000000004", "4111111111111112 at 1700000000004"),
        ("jwt", "Bearer eyJhbGciOiJub25lIn0.eyJzdWIiOiIxIn0.c2ln-_A ok", "Bearer # ok"),
        (r"(?i)ssn \d+", "SSN 123, ssn 4", "#, #"),
    ],
)
def test_matches_are_masked(pattern, before, after):
    assert masked(before, pattern) == after


def test_matches_that_overlap_become_one_mask():
    assert masked("abcde", "abc", "bcd") == "#e"


def test_earlier_masks_are_left_alone_but_not_their_imitations():
    hasher = Hasher("secret")
    mask = Patterns([r"[a-z]+", r"\d+"], hasher).mask
    kept = b"[redacted] " + hasher(b"x")
    assert mask(kept) == kept
    assert b"0" not in mask(b"hash:" + b"0" * 32)


def test_a_pattern_that_would_backtrack_for_ever_ends():
    assert masked("a" * 100_000, "(a+)+b") == "a" * 100_000


def test_after_many_matches_the_rest_of_the_text_is_masked():
    assert masked("a " * 5000, "a") == "# " * MAX_MATCHES + "#"


@pytest.mark.parametrize(
    ("pattern", "remedy"),
    [
        ("(", "RE2's syntax"),
        ("(?=a)", "look-around"),
        ("a*", "empty text"),
        ("E-mails", "Use --redact-pattern email,"),
        ("emial", "Use --redact-pattern email,"),
        ("card,jwt", "Use --redact-pattern card --redact-pattern jwt,"),
        ("\udcff", "RE2"),
    ],
)
def test_a_bad_pattern_is_refused_with_a_remedy(pattern, remedy):
    with pytest.raises(BadSettings, match=remedy):
        Patterns([pattern])
