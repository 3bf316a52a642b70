"""Batch readers with masks, erasure rules and a hash secret."""

import hmac

from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.batch_reader import BatchReader

SECRET = "a secret for tests"


def defined(**settings) -> Definition:
    return Definition(
        seed="s", hash_fingerprint=fingerprint(SECRET) if "hash" in settings else None, **settings
    )


def masking(*rules, keys=(), limit=1024, secret=SECRET, **settings) -> BatchReader:
    """Return a reader with an erasure rule for each `SOURCE=VALUE` in `rules`, and for each of `keys`."""
    definition = defined(**settings)
    reader = BatchReader(definition, limit, None, secret).with_policy(definition, (), "salt")
    given = [
        *map(reader.redactor.rule_for_value, rules),
        *(reader.redactor.rule_for_keys([key]) for key in keys),
    ]
    return reader.with_policy(definition, given, "salt")


def hashed(text: str) -> str:
    """Return the hash of a text, as docs/privacy.md defines it."""
    head = "hash:" + hmac.new(SECRET.encode(), text.encode(), "sha256").hexdigest()[:24]
    return head + hmac.new(SECRET.encode(), head.encode(), "sha256").hexdigest()[:8]
