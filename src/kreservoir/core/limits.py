"""Reports the limits at which a sample is made smaller, and the point at which sampling saves nothing."""

import logging
from collections import Counter
from typing import Literal, get_args

from kreservoir.core.records import Key

log = logging.getLogger(__name__)

Limit = Literal["reservoir_size", "record_size", "offsets_size", "key_size", "mask_work"]

_MAX_WARNINGS = 100
_MAX_KEY_CHARS = 120
_MANY_RESERVOIRS = 10_000
"""With fewer reservoirs than this, it is too early to warn that nearly every record has its own key."""


def warn_if_copying(records: int, reservoirs: int) -> bool:
    """Warn if nearly every record has a key of its own, and return whether that is so."""
    if is_copying := reservoirs > max(_MANY_RESERVOIRS, 0.9 * records):
        log.warning(
            "%d records have %d keys between them, so the sampler is copying the topic rather than "
            "sampling it. Choose a --key-by with fewer values.",
            *(records, reservoirs),
        )
    return is_copying


class LimitsReached:
    """Counts each time that a limit is reached, and logs it once for each key."""

    def __init__(self) -> None:
        self.counts = Counter[str](dict.fromkeys(get_args(Limit), 0))
        self._logged: set[tuple[Limit, Key]] = set()

    def note(self, limit: Limit, key: Key, message: str) -> None:
        """`{key}` in the message stands for the key."""
        self.counts[limit] += 1
        if (limit, key) not in self._logged and len(self._logged) < _MAX_WARNINGS:
            self._logged.add((limit, key))
            name = "null" if key is None else repr(key.decode(errors="backslashreplace")[:_MAX_KEY_CHARS])
            log.warning("%s", message.format(key=name))

    def note_unmaskable(self, key: Key, which: str) -> None:
        self.note(
            "mask_work",
            key,
            f"{which}, of the key {{key}}, is too large or has too many fields to be masked, or to be "
            "checked against an erasure rule. Such a record is counted and sampled, but its key, value and "
            "headers are withheld.",
        )

    def note_shrunk(self, key: Key, size: int, max_bytes: int) -> None:
        self.note(
            "reservoir_size",
            key,
            f"the sample of the key {{key}} outgrew {max_bytes / 2**20:.0f} MiB, which is a twelfth of "
            f"--memory, so from now on it holds at most {size:,} records. It is still exact, and other keys "
            "are not affected. To keep this from happening again, raise --memory or lower "
            "--max-record-bytes.",
        )
