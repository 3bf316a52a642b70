import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.sampler import Definition


def defined(flags):
    fields = {}
    for name, value in (flag.split("=") for flag in flags.split()):
        single = {"size": int, "shards": int, "hash_fingerprint": str}.get(name)
        fields[name] = single(value) if single else (*fields.get(name, ()), value)
    return Definition(seed="s", **fields)


@pytest.mark.parametrize(
    ("one", "other"),
    [("", ""), ("redact=value:a", "redact=value:A?"), ("redact=value:a", "redact=value:a redact=value:a.b")],
)
def test_spellings_that_mask_alike_are_no_change(one, other):
    assert (
        is_stricter(defined(one), defined(other), "n")
        is is_stricter(defined(other), defined(one), "n")
        is False
    )


@pytest.mark.parametrize(
    ("looser", "tighter", "reason"),
    [
        ("size=10", "size=9", "--size was 9 and is now 10"),
        ("", "redact=value:a", "--redact value:a is missing"),
        ("redact=value:after.a", "redact=value:..a", "--redact value:..a is missing"),
        ("", "redact_pattern=email", "--redact-pattern 'email' is missing"),
        ("", "keep=value:a", "--keep is missing"),
        ("keep=value:a keep=value:b", "keep=value:a", "--keep value:b is new"),
        ("", "hash=value:a hash_fingerprint=1", "--hash value:a is missing"),
        ("hash=value:a hash_fingerprint=1", "redact=value:a", "--redact value:a is missing"),
    ],
)
def test_a_change_is_taken_in_one_direction_only(looser, tighter, reason):
    assert is_stricter(defined(tighter), defined(looser), "n") is True
    with pytest.raises(BadSettings, match=reason):
        is_stricter(defined(looser), defined(tighter), "n")


@pytest.mark.parametrize(
    ("stored", "new", "reason"),
    [
        ("hash=value:a hash_fingerprint=1", "hash=value:a hash_fingerprint=2", "SECRET has changed"),
        ("", "hash=key hash_fingerprint=1", "rename every reservoir"),
        ("", "redact=value:a shards=2", "--shards was 8 and is now 2"),
        ("redact=value:a", "redact=value:b size=1", "--redact value:a is missing"),
    ],
)
def test_other_changes_are_refused_with_the_reason(stored, new, reason):
    with pytest.raises(BadSettings, match=reason):
        is_stricter(defined(new), defined(stored), "n")
