import re

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy import redaction
from kreservoir.core.sampler.definition import Definition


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
