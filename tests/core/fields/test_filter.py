import re
from itertools import compress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source
from tests.support.documents import unhurried
from tests.support.messages import batch, message, reading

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
        (' is "01234"', ['"01234"', r'"\u00301234"'], ['"1234"', "1234", '" 01234"', "null", ABSENT]),
        (' is "5"', ['"5"'], ["5", '"5.0"', '["5"]']),
        (" IS NOT '5' ", ["5", '"6"', "null", ABSENT], ['"5"']),
        (' is "null"', ['"null"'], ["null", ABSENT]),
        (' is "string"', ['"string"'], ['"other"']),
        (" is 'a=b in c'", ['"a=b in c"'], ['"a"']),
        (' is ""', ['""'], ["null", ABSENT]),
        (' is "2024-02-29"', ['"2024-02-29"'], ['"2024-02-29T00:00:00Z"']),
        (" is string", ['""', '"5"'], ["5", "true", "null", ABSENT]),
        (" is number", ["5", "-0.5", "1e400"], ['"5"', "true", "null", ABSENT]),
        (" is boolean", ["true", "false"], ['"true"', "0", "null"]),
        (" is object", ["{}", ' {"b":1}'], ["[]", '"{}"', "null"]),
        (" is array", ["[]"], ["{}", '"[]"', ABSENT]),
        (" is null", ["null"], ['"null"', ABSENT]),
        (" is absent", [ABSENT], ["null", '""']),
        (" is not null", ["0", ABSENT], ["null"]),
        (" is  not  Absent", ["null", "0"], [ABSENT]),
        ("=true", ["true", '"true"'], ["1", "false"]),
        ("=New York", ['"New York"'], ['"new york"']),
        ("='New York'", ['"New York"'], ["\"'New York'\""]),
        ('={"a":1,"b":2}', ['{"b": 2, "a": 1}'], ['{"a": 1}']),
        (">2024-06", ['"2024-06-01"', '"abc"'], ['"2024-05-31"', "3000", "true", "{}"]),
        ("~^5\\d\\d$", ["503", '"500"'], ["5030", ABSENT]),
        ("~(?i)time.?out", ['"a Timeout here"'], ['"time"']),
        ("~^.$", ['"é"'], ['"ab"']),
        ("!~^5", ["404", '"abc"', "null", ABSENT], ["503"]),
        (" in eu,us", ['"eu"', '"us"'], ['"eu,us"', '"e"', ABSENT]),
        (' IN (5, "a, b", New York, null)', ["5.0", '"a, b"', '"New York"', ABSENT], ['"a"', '"null"']),
        (" not in 1,2", ["3", ABSENT], ["1", '"2"']),
        (
            "<2024-02-29T12:00:00Z",
            ['"2024-02-29T13:30:00+02:00"', "1709207999", '"29/Feb/2024:11:59:59 +0000"', "[2024,2,28]"],
            ['"2024-02-29T11:30:00-02:00"', '"2024-02-29 12:00"', "1709208000000", "5", ABSENT],
        ),
        ("=2024-02-29T12:00:00Z", ['"2024-02-29T14:00+02:00"'], ['"2024-02-29T12:00:00.000001Z"']),
        ("~null", ['"null"'], ["null"]),
    ],
)
def test_a_filter_passes_what_it_says(condition, passing, failing):
    where = Filter.parse(f"value:a{condition}")
    values = {field: f'{{"a":{field}}}' if field else "{}" for field in passing + failing}
    assert [it for it, value in values.items() if where.matches("t", None, None, value.encode())] == passing
    assert Filter.parse(str(where)) == where
    columns = reading(where=(str(where),)).columns(batch(*(value.encode() for value in values.values())))
    included = [True] * len(values) if columns.included is None else columns.included
    assert list(compress(values, included)) == passing


@pytest.mark.parametrize(
    ("text", "passing"),
    [
        ("header:h is absent", [0]),
        ("header:h is null", [1]),
        ("header:h is string", [2]),
        ('header:h is "05"', [2]),
        ('header:h is not "5"', [0, 1, 2, 3]),
        ("key is null", [0, 1]),
        ("key is absent", [0, 1]),
        ('key is "05"', [2]),
        ('match:^(0\\d) is "05"', [2]),
        ("match:^(0\\d) is not absent", [2]),
    ],
)
def test_is_on_sources_that_are_not_json(text, passing):
    data = [None, None, b"05", b"\xff"]
    records = [message(it, it, [("h", it)] if row else None) for row, it in enumerate(data)]
    included = reading(where=(text,)).columns(batch(*records)).included
    assert [row for row in range(4) if included is None or included[row]] == passing
    one_by_one = [Filter.parse(text).matches("t", it.key(), it.headers(), it.value()) for it in records]
    assert list(compress(range(4), one_by_one)) == passing


@pytest.mark.parametrize(
    ("text", "name", "op", "literal"),
    [
        ("value:is paid=true", "is paid", "=", "true"),
        ("value:it is null=1", "it is null", "=", "1"),
        ("value:a=this is null", "a", "=", "this is null"),
        ("value:a~x is 'y'", "a", "~", "x is 'y'"),
        ("value:a in b is null", "a", "in", ("b is null",)),
        ("value:a is not in b", "a is", "not in", ("b",)),
        ('value:what is it is "x"', "what is it", "is", "x"),
    ],
)
def test_a_name_or_a_literal_may_hold_the_word_is(text, name, op, literal):
    assert Filter.parse(text) == Filter(Source("value", (name,)), op, literal)


@pytest.mark.parametrize("text", ["topic=orders", "key~^k", "key!=a", "header:n>9", 'value:"a=b"<2'])
def test_every_kind_of_source_can_be_filtered(text):
    where = Filter.parse(text)
    assert where.matches("orders", b"k\xff", [("n", b"1"), ("n", b"10")], b'{"a=b":1}')
    assert not where.matches("refunds", b"a", [("n", b"9")], b"broken")


@pytest.mark.parametrize(
    ("text", "pattern", "passes"),
    [
        (r"match:took=(\d+)ms > 500", r"took=(\d+)ms", True),
        (r"match:took=(\d+)<=500", r"took=(\d+)", False),
        ("match: (INFO|WARN) in WARN,ERROR", " (INFO|WARN)", True),
        (r"match:(?i)<(\w+)[>=]!~^x", r"(?i)<(\w+)[>=]", True),
        ("match:(absent)=null", "(absent)", True),
    ],
)
def test_a_pattern_ends_at_the_first_operator_after_its_group(text, pattern, passes):
    where = Filter.parse(text)
    assert (where.source.pattern, Filter.parse(str(where))) == (pattern, where)
    assert where.matches("t", None, None, b"12:00 WARN <pool> took=750ms") == passes


def test_a_name_may_hold_the_word_in():
    assert Filter.parse("value:logged in user=ada").source.path == ("logged in user",)


def test_a_list_has_one_canonical_form():
    assert str(Filter.parse('key in b, null,"a=1",b')) == 'key in "a=1",b,null'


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
        ("value:zip is 01234", "`is` takes one text in double quotes"),
        ("value:a is true", "true or false by ="),
        ("value:a is", "`is` takes"),
        ('value:a is "x" and value:b is "y"', "its own --where"),
        ("value:a is null or value:b=1", "its own --where"),
        ("value:a=1 and value:b is not null", "its own --where"),
        ("key is number", "key has no JSON type"),
        ("value:a in ", "a list looks like"),
        ("value:a in x,,y", "a list looks like"),
        ("value:a in x and value:b in y", "its own --where"),
        ("match:took>5", "give match: a group"),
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
def test_any_filter_can_be_formatted_and_parsed_back(name, op, literal):
    where = Filter(Source("value", (name,)), op, literal)
    assert Filter.parse(str(where)) == where


@pytest.mark.parametrize("literal", ["a,key=1", "a&&value:b>2", "null", "'a'", "=", ""])
def test_text_that_needs_its_quotes_keeps_them(literal):
    where = Filter.parse(f'key="{literal}"')
    assert Filter.parse(str(where)).literal == literal
