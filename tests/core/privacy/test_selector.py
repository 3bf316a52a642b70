import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.notation import EVERY_ELEMENT, Wildcard
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy.selector import Selector


@pytest.mark.parametrize(
    ("text", "path", "optional"),
    [
        ("value", (), False),
        ("value:..email", (Wildcard.DEPTH, "email"), False),
        ("value:a..b.*[*]?", ("a", Wildcard.DEPTH, "b", Wildcard.NAME, EVERY_ELEMENT), True),
        ('value:"*"."why?"', ("*", "why?"), False),
        ("header:*", (Wildcard.NAME,), False),
        ("header:x.y?", ("x.y",), True),
    ],
)
def test_a_selector_is_formatted_as_it_was_written(text, path, optional):
    selector = Selector.parse(text)
    assert (selector.path, selector.optional, str(selector)) == (path, optional, text)


_names = st.text(st.sampled_from('aB?*.$" \\é\n[,'), max_size=3)
_sources = st.one_of(
    st.builds(Source, st.just("header"), header=_names),
    st.builds(
        Source, st.just("value"), st.lists(_names | st.integers(EVERY_ELEMENT, 2), min_size=1).map(tuple)
    ),
    st.just(Source("key")),
)


@given(_sources)
def test_every_source_is_a_selector_with_the_same_text(source):
    selector = Selector.parse(str(source))
    assert (selector, str(selector)) == (Selector.of(source), str(source))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("email", "Did you mean 'value:email'"),
        ("value:a..", "a path looks like"),
        ("value:...a", "a path looks like"),
        ("value:$.a", "a path looks like"),
        ("value:a,value:b", "repeat the flag"),
        ("header:", "it needs a name"),
        ("topic", "identified by its topic"),
        ("value:\udcff", "not valid UTF-8"),
    ],
)
def test_a_mistake_gets_advice(text, advice):
    with pytest.raises(BadSettings, match=advice):
        Selector.parse(text)


@pytest.mark.parametrize(
    ("wider", "narrower"),
    [
        ("value", "value:..a"),
        ("value:a", "value:A.b"),
        ("value:..b", "value:a.b"),
        ("value:..b", "value:a..b"),
        ("value:a.b", "value:a[*].b"),
        ("value:a[*]", "value:a[0]"),
        ("value:*.b", "value:a.b"),
        ("header:*", "header:a"),
    ],
)
def test_a_wider_selector_covers_a_narrower_one(wider, narrower):
    wider, narrower = Selector.parse(wider), Selector.parse(narrower)
    assert (wider.covers(narrower), narrower.covers(wider), wider.covers(wider)) == (True, False, True)
