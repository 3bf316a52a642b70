import re

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy import validation
from kreservoir.core.sampler import Definition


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
        validation.check_masks(Definition(seed="s", redact=(redact,), **settings), records_topic=True)


def test_their_harmless_neighbours_are_allowed():
    registry = {"seed": "s", "schema_registry": True, "weight_by": "bytes", "key_by": ("value:user.id",)}
    validation.check_masks(Definition(redact=("key", "value:user.email"), where=("key=a",), **registry))
    validation.check_masks(Definition(redact=("header:h",), **registry), records_topic=True)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"keep": ("value:a",), "redact": ("value:A",)}, "Leave out the --keep"),
        ({"keep": ("value:a.b",), "redact": ("value:a",)}, "Leave out the --keep"),
        ({"keep": ("value:a",), "value_format": "text"}, "use --redact-pattern"),
        ({"redact": ("value:a",), "key_by": ("match:id=(.+)",)}, "another source for --key-by"),
        ({"redact_pattern": ("(",)}, "RE2"),
        ({"hash": ("value:a",)}, "set KRESERVOIR_HASH_SECRET"),
        ({"redact": ("value:..id",), "key_by": ("value:user.id",)}, "Use --hash value:user.id"),
        ({"hash": ("key:id",), "hash_fingerprint": "1"}, "Use --hash key"),
        ({"hash": ("value:t",), "hash_fingerprint": "1", "time_by": "value:t"}, "source for --time-by"),
        ({"redact_pattern": ("email",), "schema_registry": True}, "Leave out --records-topic"),
    ],
)
def test_masks_that_cannot_work_are_refused_with_the_remedy(settings, remedy):
    with pytest.raises(BadSettings, match=remedy):
        validation.check_masks(Definition(seed="s", **settings), records_topic=True)


def test_a_hashed_key_and_a_redaction_within_what_is_kept_are_allowed(caplog):
    validation.check_masks(Definition(seed="s", hash=("key",), hash_fingerprint="1", keep=("value:a",)))
    validation.check_masks(Definition(seed="s", keep=("value:a",), redact=("value:a.b", "value:..c")))
    assert caplog.messages == []


def test_a_word_that_names_no_pattern_is_warned_of(caplog):
    validation.check_masks(Definition(seed="s", redact_pattern=("email", "phone", r"\d+")))
    (warning,) = caplog.messages
    assert "phone masks only that word" in warning
