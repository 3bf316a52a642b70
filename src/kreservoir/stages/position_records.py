"""The records that the positions topic holds about one sampler, with a class for each group of keys.

`positions` lists the keys. In this module, a `write_` method builds a record but sends none.
"""

from contextlib import suppress
from typing import Literal, NamedTuple

import msgspec
from msgspec.json import decode

from kreservoir.core.errors import BadSettings, CorruptState
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import Key, Partition, Write, by_partition, by_topic
from kreservoir.core.sampler import Definition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.policy import Policy, RuleEntry
from kreservoir.stages.ports import NO_TOPIC_ID

Threshold = tuple[Key, int | None, int, int]
"""A reservoir's key, window, record count and threshold, which is the (k+1)-th smallest rank in it."""


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    version: int = VERSION
    generation: int
    definition: Definition
    output_topic: str
    topic_ids: dict[str, str]
    """The ids of the internal topics, which mark them as this sampler's."""
    starts: dict[str, dict[int, int]]
    """The first offset to scan in each input partition that existed when the sampler was created."""
    output_partitions: int | None = None
    """How many partitions the output topic had when the sampler was created. Format 1 did not store it."""


class PublishingSettings(msgspec.Struct, frozen=True):
    interval_s: float
    refresh_s: float | None
    final_only: bool
    omit_offsets: bool
    max_record_bytes: int


class Incarnation(msgspec.Struct, frozen=True, omit_defaults=True):
    """The log that an input partition's offsets refer to. Only the partition's scanner changes this."""

    topic_id: str
    number: int = 0
    start: int = 0
    """If this is not the first incarnation, the offset at which scan began to read it."""
    former_topic_id: str | None = None
    """The id from before the topic was re-created, which a broker with old metadata may still give."""


class ShardStatus(NamedTuple):
    published: dict[Partition, int]
    """Every change before these input offsets is in a snapshot, unless `final_only` is set."""
    first_open_window: int
    merged: dict[Partition, int]
    """Every record before these input offsets is counted. With `--refresh`, `published` may be behind."""
    final_only: bool = False
    applied_revision: int = 0
    """The newest revision of the policy that the shard has applied to all that it holds or will be sent."""
    rewritten_revision: int = 0
    """The newest one that it has applied to all that it holds. Unlike the former, this needs no scanner."""
    last_snapshot_at_ms: int = 0
    """Only a deployment's samplers have this, whose snapshots may be hard to find in a shared topic."""
    erased: bool = False
    """Whether the shard has deleted all that it held, because the sampler was reset."""


class _StoredShardStatus(msgspec.Struct, omit_defaults=True):
    offsets: dict[str, dict[int, int]]
    first_open: int
    merged: dict[str, dict[int, int]] | None = None
    final_only: bool = False
    applied_revision: int = msgspec.field(default=0, name="carried_out")
    rewritten_revision: int = 0
    last_snapshot_at_ms: int = 0
    erased: bool = False


class _StoredRule(msgspec.Struct):
    rule: ErasureRule = msgspec.field(name="order")
    cancelled: bool = msgspec.field(name="lifted")


class SamplerInfo:
    """The sampler's manifest and flags."""

    def __init__(self, topic: str, sampler_id: str) -> None:
        self.topic = topic
        self.id = sampler_id
        self.stored_manifest: Manifest | None = None
        self.format_version = 0
        """The newest stored format that any replica has announced."""
        self.first_output_partitions: int | None = None
        """The output topic's partition count when the sampler was created, or upgraded from format 1."""
        self.facts: set[str] = set()
        self.secret_fingerprint: str | None = None
        self.records_topic: str | None = None
        self.publishing: PublishingSettings | None = None

    @property
    def is_reset(self) -> bool:
        return "reset" in self.facts

    def write(self, key: str, value: object) -> Write:
        return json_write(self.topic, f"{key}@{self.id}" if self.id else key, value)

    @property
    def manifest(self) -> Manifest:
        if self.stored_manifest is None:
            raise CorruptState(f"{self.topic} holds no manifest")
        return self.stored_manifest

    def write_manifest(self, writer_id: str, manifest: Manifest) -> Write:
        return self.write(f"manifest/{writer_id}", manifest)

    def write_output_topic(self, output_topic: str) -> Write:
        return self.write("output/topic", output_topic)

    def write_records_topic(self, records_topic: str | None) -> Write:
        return self.write("output/records", records_topic)

    def write_announcement(self, output_topic: str) -> Write:
        return self.write("output/announced", output_topic)

    def write_publishing(self, settings: PublishingSettings) -> Write:
        return self.write("settings/publishing", settings)

    def write_fact(self, fact: Literal["counted", "expire", "reset", "cleared"]) -> Write:
        return self.write(f"fact/{fact}", True)

    def write_fingerprint(self, fingerprint: str | None) -> Write:
        return self.write("secret/fingerprint", fingerprint)


class PolicyLog:
    """The history of the policy: the masks, size and erasure rules. Each change starts a new revision."""

    def __init__(self, sampler: SamplerInfo) -> None:
        self._sampler = sampler
        self._policy: Policy | None = None
        self._revision = 0
        self.requested_revision = 0
        """The last revision that a new rule or definition started. Any later one is an upgrade's."""
        self._definition: Definition | None = None
        self._entries: dict[str, RuleEntry] = {}

    def current(self) -> Policy:
        if self._policy is None:
            manifest = self._sampler.manifest
            salt = f"{manifest.generation}/{manifest.topic_ids.get(self._sampler.topic)}"
            definition = self._definition or manifest.definition
            self._policy = Policy(definition, salt, self._revision, dict(self._entries))
        return self._policy

    def apply_rule(self, offset: int, rule_id: str, value: bytes) -> None:
        stored = decode(value, type=_StoredRule)
        self._entries[rule_id] = RuleEntry(stored.rule, offset + 1, stored.cancelled)
        self.requested_revision = self.start_revision(offset)

    def apply_definition(self, offset: int, proposed: Definition) -> None:
        """Adopt a definition only if it is stricter. If not, its writer lost a race and reports the error."""
        with suppress(BadSettings):
            if is_stricter(proposed, self.current().definition, ""):
                self._definition = proposed
                self.requested_revision = self.start_revision(offset)

    def start_revision(self, offset: int) -> int:
        self._revision = offset + 1
        self._policy = None
        return self._revision

    def write_definition(self, writer_id: str, definition: Definition) -> Write:
        return self._sampler.write(f"definition/{writer_id}", definition)

    def write_rule(self, rule: ErasureRule, *, cancelled: bool = False) -> Write:
        return self._sampler.write(f"order/{rule.id}", _StoredRule(rule, cancelled))


class Offsets:
    """How far scan and merge have come through the input, on all replicas together."""

    def __init__(self, sampler: SamplerInfo) -> None:
        self._sampler = sampler
        self.topic_ids: dict[str, str] = {}
        self.incarnations: dict[Partition, Incarnation] = {}
        self.next: dict[Partition, int] = {}
        self.shards: dict[int, ShardStatus] = {}

    def incarnation_of(self, partition: Partition) -> Incarnation:
        return self.incarnations.get(partition) or Incarnation(
            self.topic_ids.get(partition.topic, NO_TOPIC_ID)
        )

    def has_published(self, end: EndOffsets) -> bool:
        return all(end.reached_by(shard.published, shard.first_open_window) for shard in self._all_shards())

    def has_merged(self, end: EndOffsets) -> bool:
        return all(end.reached_by(shard.merged, shard.first_open_window) for shard in self._all_shards())

    def applied_revision(self) -> int:
        """Return the newest revision of the policy that every shard has applied to all that it holds."""
        return min(shard.applied_revision for shard in self._all_shards())

    def rewritten_revision(self) -> int:
        return min(max(shard.applied_revision, shard.rewritten_revision) for shard in self._all_shards())

    def is_erased(self) -> bool:
        return all(shard.erased for shard in self._all_shards())

    def apply_status(self, shard: int, value: bytes) -> None:
        stored = decode(value, type=_StoredShardStatus)
        offsets, first_open_window, merged, *rest = msgspec.structs.astuple(stored)
        published = by_partition(offsets)
        self.shards[shard] = ShardStatus(
            published, first_open_window, by_partition(merged) if merged else published, *rest
        )

    def write_topic_id(self, topic: str, topic_id: str) -> Write:
        return self._sampler.write(f"topic/{topic}", topic_id)

    def write_incarnation(self, partition: Partition, incarnation: Incarnation) -> Write:
        return self._sampler.write(f"incarnation/{partition.topic}/{partition.number}", incarnation)

    def write_next(self, partition: Partition, offset: int) -> Write:
        return self._sampler.write(f"next/{partition.topic}/{partition.number}", offset)

    def write_status(self, shard: int, status: ShardStatus) -> Write:
        is_rewritten_further = status.rewritten_revision > status.applied_revision
        stored = _StoredShardStatus(
            by_topic(status.published),
            status.first_open_window,
            None if status.merged == status.published else by_topic(status.merged),
            status.final_only,
            status.applied_revision,
            status.rewritten_revision if is_rewritten_further else 0,
            status.last_snapshot_at_ms,
            status.erased,
        )
        return self._sampler.write(f"published/{shard}", stored)

    def _all_shards(self) -> list[ShardStatus]:
        count = self._sampler.manifest.definition.shards if self._sampler.stored_manifest else 1
        return [self.shards.get(shard) or ShardStatus({}, 0, {}) for shard in range(count)]


class SharedThresholds:
    """The thresholds that merge publishes for the scanners, which then skip more records."""

    def __init__(self, sampler: SamplerInfo) -> None:
        self._sampler = sampler
        self.encoded: dict[int, bytes] = {}
        """Each shard's table. Most commands never need them, so they are decoded only on request."""

    def for_shard(self, shard: int) -> list[Threshold]:
        try:
            return decode(self.encoded.get(shard, b"[]"), type=list[Threshold])
        except msgspec.DecodeError:
            raise CorruptState(
                f"thresholds in {self._sampler.topic} were not written by kreservoir"
            ) from None

    def write(self, shard: int, thresholds: list[Threshold]) -> Write:
        return self._sampler.write(f"thresholds/{shard}", thresholds)


def json_write(topic: str, key: str, value: object) -> Write:
    return Write(topic, key.encode(), msgspec.json.encode(value), 0)
