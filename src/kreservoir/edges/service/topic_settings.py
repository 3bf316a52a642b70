"""Changes the settings of existing topics, reads them back, and describes what the brokers would not set."""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial

from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin import erasure_bound, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import TopicConfig
from kreservoir.edges.kafka.admin.topics import Config, RejectedSetting
from kreservoir.edges.kafka.errors import with_retries

log = logging.getLogger(__name__)

Configs = Mapping[str, TopicConfig]

_READ_BACK_S = 5.0
"""The controller confirms a change before the broker that describes the topic has learned of it."""

_ERASED_LATE = "superseded and erased records may stay readable for longer than --erase-within"
_COSTS = {
    "segment.bytes": "less is compacted, so restores and subscribers read more",
    "segment.ms": _ERASED_LATE,
    "max.compaction.lag.ms": _ERASED_LATE,
    "min.compaction.lag.ms": _ERASED_LATE,
    "delete.retention.ms": "the keys in tombstones may stay readable for longer than --erase-within",
    "message.timestamp.type": "a replica that starts with a wrong clock may expire keys early",
    "file.delete.delay.ms": "erased records may stay on the brokers' disks for longer than --erase-within",
}
_SHARED_REASON = "others may share an --output-topic and rely on this, so set it yourself"
_IGNORED_REASON = "the brokers accept it, and then ignore it"


def apply_limits(
    cluster: KafkaCluster,
    names: Names,
    limits: Mapping[str, Mapping[str, int]],
    configs: Configs,
    *,
    validate_only: bool = False,
) -> tuple[dict[str, TopicConfig], list[RejectedSetting]]:
    """Lower the settings in `configs` to the erasure limits. Return the new ones, and what was rejected."""
    after, rejected = dict(configs), []
    for name, config in configs.items():
        if name == names.output and not erasure_bound.is_compacted(config):
            continue
        changes = erasure_bound.settings_to_lower(limits.get(name, {}), config)
        if name == names.output and name != names.default_output:
            for setting in erasure_bound.CONSUMER_SETTINGS:
                if setting in changes:
                    rejected.append(RejectedSetting(name, setting, changes.pop(setting), _SHARED_REASON))
        after[name], refused = change(cluster, name, changes, config, validate_only=validate_only)
        rejected += refused
    return after, rejected


def change(
    cluster: KafkaCluster, name: str, settings: Config, present: TopicConfig, *, validate_only: bool
) -> tuple[TopicConfig, list[RejectedSetting]]:
    """Change a topic's settings. Return the ones that it then has, and those that were refused or ignored."""
    if not settings:
        return present, []
    rejected = with_retries(
        partial(topics.alter, cluster, name, settings, present, validate_only=validate_only)
    )
    config: TopicConfig = expected_config(name, present, settings, rejected)
    if not validate_only:
        config = _read_back(cluster, name, {each: config[each] for each in settings if each in config})
        if changed := [
            f"{each}={config[each]}" for each in settings if config.get(each) != present.get(each)
        ]:
            log.info("set %s on %s", ", ".join(changed), name)
    refused = {each.setting for each in rejected}
    ignored = [each for each in settings if each not in refused and config.get(each) != str(settings[each])]
    return config, rejected + [RejectedSetting(name, it, settings[it], _IGNORED_REASON) for it in ignored]


def expected_config(
    name: str, present: TopicConfig, settings: Config, rejected: Collection[RejectedSetting]
) -> dict[str, str]:
    """Return a topic's settings after a change. Brokers that do not report a setting will ignore it."""
    taken = {**settings, **{each.setting: each.instead for each in rejected if each.topic == name}}
    return {key: value if taken.get(key) is None else str(taken[key]) for key, value in present.items()}


def _read_back(cluster: KafkaCluster, name: str, expected: TopicConfig) -> TopicConfig:
    deadline = time.monotonic() + _READ_BACK_S
    while True:
        config = with_retries(lambda: topics.configs(cluster, [name]))[name]
        if expected.items() <= config.items() or time.monotonic() >= deadline:
            return config
        time.sleep(0.05)


def describe_rejections(rejected: Iterable[RejectedSetting], names: Names) -> Iterator[str]:
    """Yield one warning for each group of settings that were rejected for one reason and at one cost."""
    grouped: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for topic, setting, value, reason, instead in rejected:
        nearest = "" if instead is None else f", but only {instead},"
        grouped[reason, _cost(topic, setting, value, names)][f"{setting}={value}{nearest}"].append(topic)
    for (reason, cost), settings in grouped.items():
        unset = "; ".join(f"{setting} on {', '.join(sorted(where))}" for setting, where in settings.items())
        yield f"cannot set {unset} ({reason}). The cost: {cost}."


def _cost(topic: str, setting: str, value: object, names: Names) -> str:
    if setting in _COSTS:
        return _COSTS[setting]
    if topic == names.output:
        return "the brokers' own retention deletes snapshots, perhaps before their window has ended"
    if value == -1:
        return "a sampler that is down for longer than the brokers' own retention may lose its counts"
    return _ERASED_LATE
