import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.fields.source import EVERY
from kreservoir.core.formats.record import Content
from kreservoir.core.privacy.masks import Masks
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition
from tests.support import documents, oracle


def apply(texts, key=None, value=None, headers=None):
    masks = Masks(Definition(seed="s", redact=tuple(texts.split())), None)
    content, withheld, _ = masks.apply(Content(key, value, headers, 7))
    return (*content[:3], withheld)


@pytest.mark.parametrize(
    ("sources", "before", "after"),
    [
        ("value:a", ' {"a" :\t"s" ,\n"n": 1.10, "é":"\\u00e9"} ', ' {"a" :\t# ,\n"n": 1.10, "é":"\\u00e9"} '),
        ("value:a", '{"a":{"b":[1,"}"]},"b":{"a":1}}', '{"a":#,"b":{"a":1}}'),
        ("value:a", '{"a":1,"a":null,"\\u0061":3}', '{"a":#,"a":#,"\\u0061":#}'),
        ("value:a.b", '{"a":{"b":1},"a":{"b":2},"a":3}', '{"a":{"b":#},"a":{"b":#},"a":3}'),
        ("value:a[1]", '{"a":[0,1,2]}', '{"a":[0,#,2]}'),
        ("value:a[*].b", '{"a":[{"b":1},2,{"c":3,"b":4}]}', '{"a":[{"b":#},2,{"c":3,"b":#}]}'),
        ("value:[*][*]", "[[1,2],[],[3]]", "[[#,#],[],[#]]"),
        ("value:a.b value:a value:c", '{"c":1,"a":{"b":2}}', '{"c":#,"a":#}'),
        ("value:a", '{"A":1}', '{"A":#}'),
        ("value:a", '"a"', '"a"'),
        ("value:a", '{"n":%s,"a":1}' % ("9" * 5000), '{"n":%s,"a":#}' % ("9" * 5000)),
    ],
    ids=lambda text: text[:30],
)
def test_fields_are_replaced_and_every_other_byte_stays(sources, before, after):
    assert apply(sources, value=before.encode()) == (
        None,
        after.replace("#", '"[redacted]"').encode(),
        None,
        False,
    )


def test_keys_and_every_occurrence_of_a_header_are_redacted():
    headers = [("h", b"1"), ("other", b"2"), ("h", b"\xff")]
    hidden = [("h", b"[redacted]"), ("other", b"2"), ("h", b"[redacted]")]
    assert apply("key header:h", b"\xff", b"not json", headers) == (b"[redacted]", b"not json", hidden, False)
    assert apply("key:a", b'{"a":1}') == (b'{"a":"[redacted]"}', None, None, False)


@pytest.mark.parametrize("payload", documents.NOT_JSON, ids=range(len(documents.NOT_JSON)))
def test_it_fails_closed(payload):
    assert apply("value:a", b"k", payload) == (b"k", None, None, True)
    assert apply("key:a", payload, b"v") == (None, None, None, True)


def test_a_tombstone_stays_one():
    assert apply("value:a key:a") == (None, None, None, False)


def redacted(value, paths):
    """On the oracle's tree, which keeps repeated names."""
    if () in paths:
        return "[redacted]"

    def below(*steps):
        return [path[1:] for path in paths if path[0] in steps]

    if type(value) is oracle.Object:
        return oracle.Object((name, redacted(child, below(name))) for name, child in value)
    if type(value) is list:
        named = [path for path in paths if isinstance(path[0], str)]
        return [redacted(child, below(index, EVERY) + named) for index, child in enumerate(value)]
    return value


_paths = st.lists(st.sampled_from(["a", "a", "b", "é", 0, EVERY]), min_size=1, max_size=2).map(tuple)


@given(documents.documents, st.lists(_paths, min_size=1, max_size=4))
@documents.unhurried
def test_editing_the_text_equals_editing_the_tree(payload, paths):
    masked = apply(" ".join(str(Selector("value", path)) for path in paths), value=payload)[1]
    assert oracle.parse_json(masked) == redacted(oracle.parse_json(payload), paths)
