import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.source import Source
from tests.support.documents import unhurried

_names = st.text(max_size=4) | st.text('a.[]"\\*$,: =<~', max_size=4)
_paths = st.lists(_names | st.integers(0, 10**9 - 1), min_size=1, max_size=4).map(tuple)
sources = st.one_of(
    st.builds(Source, st.sampled_from(["key", "value"]), _paths),
    st.builds(Source, st.just("header"), header=_names),
)


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("key", Source("key")),
        (" topic ", Source("topic")),
        ("header:x.trace-id", Source("header", header="x.trace-id")),
        ('header:"a, b"', Source("header", header="a, b")),
        ("key:id", Source("key", ("id",))),
        ('value:a.b[0]."name.with.dots"', Source("value", ("a", "b", 0, "name.with.dots"))),
        ("value:[2][0]", Source("value", (2, 0))),
        ("value:0", Source("value", ("0",))),
        ("value:first name", Source("value", ("first name",))),
        ("value:@timestamp.$date", Source("value", ("@timestamp", "$date"))),
        ("value:顧客", Source("value", ("顧客",))),
    ],
)
def test_a_source_is_parsed(text, source):
    assert Source.parse(text) == source


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("", "use key, topic, header:NAME"),
        ("tenant", "Did you mean 'value:tenant'?"),
        ("value.tenant", "Did you mean 'value:tenant'?"),
        ("headers:trace", "Did you mean 'header:trace'?"),
        ("KEY", "Did you mean 'key'?"),
        ("value", "it needs a name"),
        ("header:", "it needs a name"),
        ("topic:x", "use key, topic"),
        ("value:a..b", "a path looks like"),
        ("value:a[-1]", "a path looks like"),
        ("value:$.a", "a path looks like"),
        ("value:a.*", "a path looks like"),
        ('value:"a', "a path looks like"),
        ('value:"\\q"', "must be a JSON string"),
        ("value:a[*]", "only in --redact"),
        ("value:..a", "only in --redact"),
        ("value:.a", "and '.a' does not"),
        ("value:a,value:b", "repeat the flag"),
        ("value:\udcff", "not valid UTF-8"),
        ("value:" + "[0]" * 101, "at most 100 steps"),
    ],
)
def test_a_mistake_is_refused_with_a_hint(text, hint):
    with pytest.raises(BadSettings, match=re.escape(hint)):
        Source.parse(text)


def test_ways_to_write_one_source_have_one_canonical_form():
    assert {str(Source.parse(text)) for text in ("value:a[1]", ' value: "a"[01]', 'value:"\\u0061"[1]')} == {
        "value:a[1]"
    }


@given(sources)
@unhurried
def test_any_source_can_be_formatted_and_parsed_back(source):
    assert Source.parse(str(source)) == source


@pytest.mark.parametrize(
    ("field", "number"),
    [
        *[(b"12.5", 12.5), (b'"-1e3"', -1000), (b'"+.5"', 0.5), (b'"007"', 7)],
        *[(text, None) for text in (b'"1,5"', b'"0x1F"', b'"1_0"', b'" 1"', b'"NaN"', b"1e999", b"true")],
        ('"٣"'.encode(), None),
    ],
)
def test_a_number_written_as_text_is_a_number(field, number):
    assert Source.parse("value:n").number("orders", None, None, b'{"n":%b}' % field) == number
