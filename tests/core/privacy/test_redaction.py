import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.source import EVERY, Source
from kreservoir.core.formats.record import Content
from kreservoir.core.privacy import redaction
from kreservoir.core.privacy.redaction import Redaction
from kreservoir.core.sampler.definition import Definition
from tests.support import documents, oracle


def apply(texts, key=None, value=None, headers=None):
    sources = (Source.parse(text, wildcards=True) for text in texts.split())
    content, withheld = Redaction(sources).apply(Content(key, value, headers, 7))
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
        ("value:a", '{"A":1}', '{"A":1}'),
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
        return [redacted(child, below(index, EVERY)) for index, child in enumerate(value)]
    return value


_paths = st.lists(st.sampled_from(["a", "a", "b", "é", 0, EVERY]), min_size=1, max_size=2).map(tuple)


@given(documents.documents, st.lists(_paths, min_size=1, max_size=4))
@documents.unhurried
def test_editing_the_text_equals_editing_the_tree(payload, paths):
    assert oracle.parse_json(redaction.redact(payload, paths)) == redacted(oracle.parse_json(payload), paths)


@pytest.mark.parametrize(
    ("redact", "settings", "cause"),
    [
        ("key", {}, "overlaps --key-by key"),
        ("key:id", {}, "overlaps --key-by key"),
        ("value:user", {"key_by": ("topic", "value:user.id")}, "overlaps --key-by value:user.id"),
        ("value:a[*]", {"weight_by": "value:a[0]"}, "overlaps --weight-by"),
        ("header:t", {"time_by": "header:t"}, "overlaps --time-by"),
        ("topic", {}, "identified by its topic"),
        ("value:a", {"schema_registry": True}, "Leave out --records-topic"),
    ],
)
def test_settings_that_would_reveal_a_redacted_field_are_refused(redact, settings, cause):
    with pytest.raises(BadSettings, match=re.escape(cause)):
        redaction.check(Definition(seed="s", redact=(redact,), **settings), records_topic=True)


def test_their_harmless_neighbours_are_allowed():
    registry = {"seed": "s", "schema_registry": True, "weight_by": "bytes", "key_by": ("value:user.id",)}
    redaction.check(Definition(redact=("key", "value:user.email"), where=("key=a",), **registry))
    redaction.check(Definition(redact=("header:h",), **registry), records_topic=True)
