import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from tests.support.documents import unhurried

ABSENT = ""


@pytest.mark.parametrize(
    ("condition", "passing", "failing"),
    [
        (">=500", ["500", "5e2", '"503"'], ["499.9", '"abc"', "true", "[501]", "null", ABSENT]),
        ("=5", ["5", "5.0", '"5"', '"05"'], ["6", '"five"', "[5]", ABSENT]),
        (' == "5" ', ["5", '"5"'], ["6"]),
        ("=9007199254740993", ["9007199254740993"], ["9007199254740992"]),
        ("!=5", ["6", '"five"', "null", ABSENT], ["5.0"]),
        ("=null", ["null", ABSENT], ['"null"', '""', "0", "false"]),
        ("!=null", ['"null"', '""', "0"], ["null", ABSENT]),
        ("<null", [], ["null", "0", ABSENT]),
        ('="null"', ['"null"'], ["null", ABSENT]),
        ('=""', ['""'], ["null", ABSENT]),
        ("=true", ["true", '"true"'], ["1", "false"]),
        ("=New York", ['"New York"'], ['"new york"']),
        ("='New York'", ['"New York"'], ["\"'New York'\""]),
        ('={"a":1,"b":2}', ['{"b": 2, "a": 1}'], ['{"a": 1}']),
        (">2024-06", ['"2024-06-01"', '"abc"'], ['"2024-05-31"', "3000", "true", "{}"]),
        ("~^5\\d\\d$", ["503", '"500"'], ["5030", ABSENT]),
        ("~(?i)time.?out", ['"a Timeout here"'], ['"time"']),
        ("~^.$", ['"é"'], ['"ab"']),
        ("~null", ['"null"'], ["null"]),
    ],
)
def test_a_filter_passes_what_it_says(condition, passing, failing):
    where = Filter.parse(f"value:a{condition}")
    values = {field: f'{{"a":{field}}}' if field else "{}" for field in passing + failing}
    assert [it for it, value in values.items() if where.matches("t", None, None, value.encode())] == passing


@pytest.mark.parametrize("text", ["topic=orders", "key~^k", "key!=a", "header:n>9", 'value:"a=b"<2'])
def test_every_kind_of_source_can_be_filtered(text):
    where = Filter.parse(text)
    assert where.matches("orders", b"k\xff", [("n", b"1"), ("n", b"10")], b'{"a=b":1}')
    assert not where.matches("refunds", b"a", [("n", b"9")], b"broken")


def test_a_pattern_that_would_backtrack_for_ever_is_answered():
    assert not Filter.parse("key~^(a+)+$").matches("t", b"a" * 100_000 + b"!", None, None)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("value:status", "write SOURCE OP LITERAL"),
        ("status=500", "Did you mean 'value:status'?"),
        ("value:a=", "nothing follows ="),
        ("value:a=>5", "=> is not one of"),
        ("value:a<>5", "<> is not one of"),
        ("value:a!~x", "write SOURCE OP LITERAL"),
        ("value:a=1 and value:b=2", "its own --where"),
        ('value:a="open', "must be a JSON string"),
        ("value:a~(", "RE2"),
        ("value:a~(?=x)", "no look-around"),
        ("value:a[*]=1", "only in --redact"),
        ("value:a=\udcff", "not valid UTF-8"),
    ],
)
def test_a_mistake_is_refused_with_a_hint(text, hint):
    with pytest.raises(BadSettings, match=re.escape(hint)):
        Filter.parse(text)


_texts = st.text(max_size=4) | st.lists(st.sampled_from([*" \"'=<~,\\", "null", "key"])).map("".join)


@given(_texts, st.sampled_from(["=", "!=", "<", "<=", ">", ">="]), st.none() | _texts)
@unhurried
def test_any_filter_can_be_spelled_and_read_back(name, op, literal):
    where = Filter(Source("value", (name,)), op, literal)
    assert Filter.parse(str(where)) == where


@pytest.mark.parametrize("literal", ["a,key=1", "a&&value:b>2", "null", "'a'", "=", ""])
def test_text_that_needs_its_quotes_keeps_them(literal):
    where = Filter.parse(f'key="{literal}"')
    assert Filter.parse(str(where)).literal == literal
