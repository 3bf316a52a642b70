"""The topic settings that `--erase-within` (E) needs, and the erasure bound that the real settings give.

A broker compacts only closed segments, and closes a segment only when it appends. Each partition gets an
append at least every E/8 and closes a segment that is E/10 old, so it is compacted at least every 0.23 E. A
superseded record goes in the next compaction. A tombstone still holds its key: one compaction marks it, it
stays for E/3, and the next removes it. With the delay before a file is deleted, that adds up to 0.8 E.

A managed service may refuse or ignore a setting, and a topic operator may remove it later. So the bound is
worked out by the same sum, but from the settings that the brokers report. A setting that they do not report
is one that they do not have.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from kreservoir.core.sampler import Names
from kreservoir.stages.plan import DISPLACED_SHARE, HEARTBEAT_SHARE

TopicConfig = Mapping[str, str]

_MINUTE_MS, _HOUR_MS, _DAY_MS = 60_000, 3_600_000, 86_400_000
_NEVER_MS = 100 * 365 * _DAY_MS
"""Kafka and Redpanda each spell "never" as the largest number that their own type can hold."""

KAFKA_DEFAULTS = {
    "cleanup.policy": "delete",
    "delete.retention.ms": str(_DAY_MS),
    "file.delete.delay.ms": str(_MINUTE_MS),
    "max.compaction.lag.ms": str(2**63 - 1),
    "min.compaction.lag.ms": "0",
    "retention.ms": str(7 * _DAY_MS),
    "segment.ms": str(7 * _DAY_MS),
}
CONSUMER_SETTINGS = ("delete.retention.ms", "min.compaction.lag.ms")
"""A topic's consumers may rely on these. The other settings only speed up what a broker may do anyway."""
_DELAYS = ("file.delete.delay.ms", "min.compaction.lag.ms")
"""These settings only hold erasure back, so brokers that lack them lose nothing."""

_ROUND_DURATIONS_MS = [
    *(seconds * 1000 for seconds in (1, 5, 10, 30)),
    *(minutes * _MINUTE_MS for minutes in (1, 5, 10, 15, 30)),
    *(hours * _HOUR_MS for hours in (1, 2, 3, 4, 6, 8, 12)),
    *(days * _DAY_MS for days in (1, 2, 3, 7, 14, 30, 90, 365)),
]


def erasure_limits(
    names: Names, erase_within_s: float, *, expire_shuffle: bool = False
) -> dict[str, dict[str, int]]:
    """Return the maximum value of each setting, by topic.

    `expire_shuffle` is for brokers without DeleteRecords, where only retention can empty the shuffle topic.
    """
    bound_ms = int(erase_within_s * 1000)
    lag_ms = max(1, bound_ms // 10)
    # Kafka 4 accepts a timestamp up to an hour ahead, which `reset` relies on to close a segment.
    segments = {"segment.ms": min(lag_ms, _HOUR_MS), "file.delete.delay.ms": bound_ms // 32}
    compacted = segments | {"min.compaction.lag.ms": lag_ms, "max.compaction.lag.ms": lag_ms}
    tombstones = {"delete.retention.ms": bound_ms // 3}
    return {
        names.shuffle: segments | ({"retention.ms": bound_ms * 2 // 3} if expire_shuffle else {}),
        names.state: compacted | tombstones,
        # The keys of this topic hold no personal data, so its tombstones may stay. Its readers also have no
        # checksum that would tell them of a missed tombstone. Transaction markers stay equally long, so they
        # are most of this topic's size. That is the price of letting a broker be down for a day.
        names.positions: compacted | {"segment.ms": min(lag_ms, 10 * _MINUTE_MS)},
        names.output: compacted | tombstones,
    }


def duration_ms(config: Mapping[str, object], setting: str) -> float:
    """Return a setting's value. It is infinite if it means "never", or if the brokers lack the setting."""
    text = str(config.get(setting))
    if text.isdigit():
        return int(text) if int(text) < _NEVER_MS else math.inf
    return 0 if setting in _DELAYS else math.inf


def settings_to_lower(limits: Mapping[str, int], config: TopicConfig) -> dict[str, int]:
    """Return the limits that `config` exceeds. A stricter value is left alone."""
    return {setting: limit for setting, limit in limits.items() if duration_ms(config, setting) > limit}


def nearest_values(setting: str, refused: object, config: TopicConfig) -> list[int]:
    """Return the round durations between a refused value and the topic's present one, the nearest first."""
    if not setting.endswith(".ms"):
        return []
    wanted, present = duration_ms({setting: refused}, setting), duration_ms(config, setting)
    between = [ms for ms in _ROUND_DURATIONS_MS if min(wanted, present) < ms < max(wanted, present)]
    return between if wanted < present else between[::-1]


def is_compacted(config: TopicConfig) -> bool:
    return "compact" in config.get("cleanup.policy", "compact")


@dataclass(frozen=True, slots=True)
class ErasureBound:
    """How long erased records can stay in a sampler's topics. `str(bound)` gives a sentence about it."""

    seconds: float
    """This is infinite if no bound holds."""
    erase_within_s: float
    causes: tuple[str, ...] = ()
    """Why the bound is longer than `--erase-within`."""

    @property
    def is_too_long(self) -> bool:
        return self.seconds > self.erase_within_s

    def __str__(self) -> str:
        wanted = f"--erase-within {_format_seconds(self.erase_within_s)}"
        if math.isinf(self.seconds):
            verdict = f"no erasure bound holds, so erased records may stay on the brokers beyond {wanted}"
        else:
            comparison = "is longer than" if self.is_too_long else "meets"
            verdict = f"the erasure bound is {_format_seconds(self.seconds)}, which {comparison} {wanted}"
        return f"{verdict}: {'; '.join(self.causes)}. See docs/brokers.md." if self.causes else verdict


def bound_of(
    configs: Mapping[str, TopicConfig], names: Names, erase_within_s: float, deletion_refusal: str = ""
) -> ErasureBound:
    """Work out the bound of those of the sampler's topics that are in `configs`.

    `deletion_refusal` says why DeleteRecords does not work on the shuffle topic, if it does not.
    """
    longest_ms, causes = 0.0, defaultdict(list)
    for topic, limits in erasure_limits(names, erase_within_s).items():
        if (config := configs.get(topic)) is None:
            continue
        kept_ms = _kept_ms(topic, config, names, erase_within_s * 1000, deletes=not deletion_refusal)
        longest_ms = max(longest_ms, kept_ms)
        if kept_ms > erase_within_s * 1000:
            for cause in _causes(config, limits, deletion_refusal if topic == names.shuffle else None):
                causes[cause].append(topic)
    sentences = tuple(f"on {', '.join(topics)}, {cause}" for cause, topics in causes.items())
    return ErasureBound(longest_ms / 1000, erase_within_s, sentences)


def _kept_ms(
    topic: str, config: TopicConfig, names: Names, erase_within_ms: float, *, deletes: bool
) -> float:
    """Return how long an erased record, or the key in its tombstone, can stay in one topic's files."""
    append_ms, segment_ms = erase_within_ms * HEARTBEAT_SHARE, duration_ms(config, "segment.ms")
    kept_ms = math.inf
    if "delete" in config.get("cleanup.policy", ""):
        # Retention goes by the newest record of a segment.
        kept_ms = duration_ms(config, "retention.ms") + segment_ms
    if topic == names.shuffle:
        if deletes:  # One append closes the segment, and merge deletes it when it has read the next.
            kept_ms = min(kept_ms, segment_ms + 2 * append_ms)
    elif is_compacted(config) and not _is_tiered_without_compaction(config):
        lag_ms = duration_ms(config, "max.compaction.lag.ms")
        wait_ms = max(append_ms, duration_ms(config, "min.compaction.lag.ms"))
        compaction_ms = max(lag_ms, min(lag_ms, segment_ms) + wait_ms)
        tombstone_ms = 2 * compaction_ms + duration_ms(config, "delete.retention.ms")
        displaced_ms = compaction_ms + erase_within_ms * DISPLACED_SHARE
        by_topic = {names.positions: compaction_ms, names.state: max(tombstone_ms, displaced_ms)}
        kept_ms = min(kept_ms, by_topic.get(topic, tombstone_ms))
    return kept_ms + duration_ms(config, "file.delete.delay.ms")


def _causes(config: TopicConfig, limits: Mapping[str, int], deletion_refusal: str | None) -> Iterator[str]:
    """`deletion_refusal` is None for every topic but the shuffle topic."""
    if not config:
        yield "the brokers report no settings"
        return
    if deletion_refusal:
        yield f"records cannot be deleted ({deletion_refusal}), and retention does not remove them in time"
    elif deletion_refusal is None and not is_compacted(config):
        remedy = "set cleanup.policy=compact, or compact,delete on the output topic of a sampler with windows"
        yield f"old records stay for the retention, as it is not compacted ({remedy})"
        return
    elif deletion_refusal is None and _is_tiered_without_compaction(config):
        yield "Redpanda's Tiered Storage v1 keeps segments that it never compacts (turn it off there)"
    for setting, limit in settings_to_lower(limits, config).items():
        if setting in config:
            yield f"{setting} is {config[setting]} and should be at most {limit}"
        else:
            yield f"the brokers have no setting {setting}"


def _is_tiered_without_compaction(config: TopicConfig) -> bool:
    """Redpanda's first tiered storage does not compact a segment that has left the broker's disk."""
    mode = config.get("redpanda.storage.mode", "unset")
    is_tiered = config.get("redpanda.remote.write") == "true" if mode == "unset" else mode == "tiered"
    return is_tiered and config.get("redpanda.storage.mode.impl") != "tiered_v2"


def _format_seconds(seconds: float) -> str:
    """Round up to a second, and write that as `14d8h1m`."""
    rest, parts = math.ceil(seconds), []
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)):
        count, rest = divmod(rest, length)
        parts += [f"{count}{unit}"] * (count > 0)
    return "".join(parts) or "0s"
