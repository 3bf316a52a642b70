import json
from urllib.parse import quote, quote_plus

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.patterns import MAX_MATCHES, Patterns
from tests.support.masking import masking
from tests.support.messages import shown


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


CARDS = ["4111 1111 1111 1111", "3782 822463 10005", "3056 930902 5904", "6205 5000 0000 0000 004"]
SEPARATORS = [
    *" -._/\t\n\xa0\xad\xb7\u2009\u200b\u202f\u2010\u2011\u2013\u2014\u2212\u3000",
    "  ",
    " - ",
    "\r\n",
]
SPELLINGS = {
    "plain": str,
    "JSON": lambda text: json.dumps(text)[1:-1],
    "URL": lambda text: quote(text, safe=""),
    "URL twice": lambda text: quote(quote(text)),
    "form": quote_plus,
    "HTML": lambda text: text.encode("ascii", "xmlcharrefreplace").decode().replace("&#160;", "&nbsp;"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("separator", SEPARATORS, ids=ascii)
def test_a_card_is_found_with_any_usual_separator_however_that_is_escaped(separator, spelling):
    spell = SPELLINGS[spelling]
    for card in CARDS:
        for before in ("", "card ", 'card="', "card\u2013"):
            text = spell(before + card.replace(" ", separator) + ", thanks")
            assert masked(text, "card") == spell(before) + "#" + spell(", thanks")


@pytest.mark.parametrize(
    "text",
    [
        "score=0.4111111111111111",
        "-12.4111111111111111e-05 12345.4111111111111111",
        "at 10:30:45.4111111111111111",
        "0.411111111111 1111",
        "41.111111 11.111111",
        "4111.1111 1111.1111",
        "411.111.111.111 11.11",
        "[4111,1111,1111,1111]",
        "41111/1111111/1111",
        " ".join(["0.4111111111111111"] * (2 * MAX_MATCHES)),
    ],
    ids=lambda text: text[:30],
)
def test_decimals_and_other_numbers_are_not_cards(text):
    assert masked(text, "card") == text


@pytest.mark.parametrize(
    "text",
    [
        "Thank you.#",
        "No.#",
        "user42.#",
        "on 12.03.2024.#",
        "expires 12/25.#",
        "#.12/25",
        "#.1225",
        "# 1225 123",
        "#|12|25",
        "7,#",
        "100%#",
        "#.#",
        "0.5555555555554444 #",
        "1700000000004 #",
    ],
)
@pytest.mark.parametrize("card", ["4111111111111111", "4111 1111 1111 1111", "4111.1111.1111.1111"])
def test_a_card_is_found_next_to_a_full_stop_or_other_digits(text, card):
    assert masked(text.replace("#", card), "card") == text


def test_a_card_in_groups_is_no_fraction_and_no_integer_part():
    assert masked("step 1.4111 1111 1111 1111.5555555555554444", "card") == "step 1.#.#"


def test_a_card_that_became_a_float_is_masked_but_a_fraction_is_not():
    value = b'{"a":4111111111111111.0,"b":0.4111111111111111,"c":"4111%201111%201111%201111"}'
    expected = {"a": "[redacted]", "b": 0.4111111111111111, "c": "[redacted]"}
    assert shown(masking(redact_pattern=("card",)), value)["value"] == expected


@pytest.mark.parametrize(
    "address",
    [
        r"ann\u0040example.com",
        r"ann\u002Btag@example.com",
        r"jos\u00e9@b\u00fccher.example",
        "jos%C3%A9%40b%C3%BCcher.example",
        "ann%2540example.com",
        "ann%40example%2Ecom",
        "ann&#64;example&#x2e;com",
        "ann\uff20example.com",
        "ann@mail_1.example.com",
        '"ann smith"@example.com',
        "ann@[192.0.2.1]",
    ],
)
@pytest.mark.parametrize("after", [" ok", r"\u003e", "%2Fhome"])
def test_an_address_is_found_however_it_is_spelled(address, after):
    assert masked(f"to {address}{after}", "email") == f"to #{after}"


@pytest.mark.parametrize(
    "token",
    [
        "eyJhbGciOiJub25lIn0%2EeyJzdWIiOiIxIn0%2Ec2ln",
        "eyJhbGciOiJub25lIn0%3D.eyJzdWIiOiIxIn0%3D.c2ln",
        r"eyJhbGciOiJub25lIn0\u003d.eyJzdWIiOiIxIn0\u003d.c2ln",
        "eyAiYWxnIjogIm5vbmUiIH0.eyJzdWIiOiIxIn0.c2ln",
        "ewogICJhbGciOiAibm9uZSIKfQ.eyJzdWIiOiIxIn0.",
        "eyJhbGciOiJub25lIn0.eyJzdWIiOiIx",
    ],
)
def test_a_token_is_found_when_it_is_escaped_indented_or_cut_off(token):
    assert masked(f"token={token}&a=1", "jwt") == "token=#&a=1"


def test_names_with_dots_are_neither_tokens_nor_addresses():
    text = 'org.springframework.web.Filter monkeyJar.zip {"handle":"@ann.example.com"}'
    assert masked(text, "jwt", "email") == text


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
