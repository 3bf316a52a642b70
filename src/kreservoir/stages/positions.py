"""The positions topic, which holds the settings and offsets that all replicas of a deployment must agree on.

It has one partition, is compacted, and holds JSON. Each sampler has the keys below, and one class looks after
each group of them. A sampler of a deployment adds `@ID` to its keys. Its id is its name in the deployment's
file, followed by `#N` if that name has been reset N times. The id of a plain sampler is empty.

    SamplerInfo       manifest/ID            The sampler's definition. If replicas race, the first one wins.
                                             A later one with a newer format version stops older replicas.
                      output/topic           The output topic, if it has changed since the manifest.
                      output/records         The records topic, or null. Each replica writes it at startup.
                      output/announced       The output topic, written before that topic is created.
                      settings/publishing    What a replica needs to merge a sampler that is not in its file.
                      fact/NAME              A permanent flag: records were `counted`, keys may `expire`, the
                                             sampler is `reset`, or its snapshots are `cleared` after that.
                      secret/fingerprint     The fingerprint of the replicas' hash secret.
    PolicyLog         definition/ID          A definition with more masks or a smaller size than before.
                      order/ID               An erasure rule, and whether it is cancelled.
    Offsets           topic/TOPIC            The id that an input topic had when the sampler was created.
                      incarnation/TOPIC/PARTITION
                                             Which incarnation of a partition `next/` refers to.
                      next/TOPIC/PARTITION   The next offset to scan.
                      published/SHARD        The input offsets that a shard has merged and published.
    SharedThresholds  thresholds/SHARD       The thresholds of a shard's busiest reservoirs.

One more key belongs to no sampler: in `replica/SHARD`, a shard's owner lists the samplers in its file.

Scan is the stage that reads the input. Merge is the stage that publishes samples, and each of its shards owns
a share of the keys. A reservoir is one key's sample: its k records of smallest pseudo-random rank. Its
threshold is the rank that a record must beat to enter it.

Scan resumes from `next/`, because consumer group offsets expire and get reset by hand. Group offsets are
committed only for fencing and for lag monitors.
"""

from contextlib import suppress
from typing import Literal, NamedTuple

import msgspec
from msgspec.json import decode

from kreservoir.core.errors import BadSettings, CorruptState
from kreservoir.core.formats.framing import VERSION, Versioned, require_known_version
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import Batch, Key, Partition, Write, by_partition, by_topic
from kreservoir.core.sampler import Definition, Names
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.policy import Policy, RuleEntry
from kreservoir.stages.ports import NO_TOPIC_ID, Reader

KEY_PATTERN = (
    rb"(manifest|output|settings|fact|secret|definition|order|topic|incarnation|next|published|thresholds"
    rb"|replica)/"
)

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
    """The sampler's manifest and flags. In this module, a `write_` method builds a record but sends none."""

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
        return _write(self.topic, f"{key}@{self.id}" if self.id else key, value)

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

    def apply_rule(self, offset: int, rule_id: str, stored: _StoredRule) -> None:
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

    def apply_status(self, shard: int, stored: _StoredShardStatus) -> None:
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


class Positions:
    """What the topic holds about one sampler."""

    def __init__(self, topic: "PositionsTopic", sampler_id: str) -> None:
        self.topic = topic
        self.sampler = SamplerInfo(topic.partition.topic, sampler_id)
        self.policy_log = PolicyLog(self.sampler)
        self.offsets = Offsets(self.sampler)
        self.thresholds = SharedThresholds(self.sampler)

    @property
    def name(self) -> str:
        """The sampler's full name."""
        return "/".join(filter(None, [self.topic.deployment, self.sampler.id.partition("#")[0]]))

    @property
    def policy(self) -> Policy:
        """The policy in force. It is the same object until the policy changes."""
        return self.policy_log.current()

    @property
    def applied_revision(self) -> int:
        """The newest revision of the policy that is carried out. If no replica scans, none is waited for."""
        is_unscanned = self.topic.replicas and all(self.topic.pause_reasons(self.name))
        return self.offsets.rewritten_revision() if is_unscanned else self.offsets.applied_revision()

    @property
    def has_counted_records(self) -> bool:
        manifest = self.sampler.manifest
        if manifest.version == 1:  # Format 1 stored no facts, so any record that was read counts.
            return self.offsets.next != by_partition(manifest.starts)
        return "counted" in self.sampler.facts

    def apply(self, offset: int, key: str, value: bytes) -> None:
        sampler, offsets = self.sampler, self.offsets
        match key.split("/"):
            case ["next", topic, number]:
                offsets.next[Partition(topic, int(number))] = decode(value, type=int)
            case ["published", shard]:
                offsets.apply_status(int(shard), decode(value, type=_StoredShardStatus))
            case ["topic", topic]:
                offsets.topic_ids[topic] = decode(value, type=str)
            case ["incarnation", topic, number]:
                offsets.incarnations[Partition(topic, int(number))] = decode(value, type=Incarnation)
            case ["thresholds", shard]:
                self.thresholds.encoded[int(shard)] = value
            case ["order", rule_id]:
                self.policy_log.apply_rule(offset, rule_id, decode(value, type=_StoredRule))
            case ["definition", _]:
                self.policy_log.apply_definition(offset, decode(value, type=Definition))
            case ["fact", fact]:
                sampler.facts.add(fact)
            case ["secret", "fingerprint"]:
                sampler.secret_fingerprint = decode(value, type=str | None)
            case ["output", "topic"]:
                output_topic = decode(value, type=str)
                sampler.stored_manifest = msgspec.structs.replace(sampler.manifest, output_topic=output_topic)
            case ["output", "records"]:
                sampler.records_topic = decode(value, type=str | None)
            case ["output", "announced"]:
                pass  # This is for other samplers, which must not read that topic.
            case ["settings", "publishing"]:
                sampler.publishing = decode(value, type=PublishingSettings)
            case ["manifest", _]:
                self._apply_manifest(offset, value)
            case _:
                raise ValueError(key)

    def _apply_manifest(self, offset: int, value: bytes) -> None:
        sampler, version = self.sampler, decode(value, type=Versioned).version
        require_known_version(version, sampler.topic)
        manifest = decode(value, type=Manifest)
        sampler.first_output_partitions = sampler.first_output_partitions or manifest.output_partitions
        if sampler.stored_manifest is None:
            sampler.stored_manifest = manifest
            self.topic.first_manifest = self.topic.first_manifest or manifest
            self.offsets.next = by_partition(sampler.manifest.starts) | self.offsets.next
        elif version > sampler.format_version:
            # The same masks and erasure rules match more in each format, so they must be applied again. Every
            # manifest has a key of its own, so compaction keeps the record that starts this revision.
            self.policy_log.start_revision(offset)
        sampler.format_version = max(sampler.format_version, version)


class PositionsTopic:
    """Reads the topic from its beginning, and hands each committed record to the sampler that it is about."""

    def __init__(self, names: Names, reader: Reader) -> None:
        self.deployment = names.deployment
        self.partition = Partition(names.positions, 0)
        self.next_offset = 0
        self.first_manifest: Manifest | None = None
        """The oldest sampler's manifest, whose shards and internal topics are the deployment's."""
        self.by_id: dict[str, Positions] = {}
        self.replicas: dict[int, dict[str, str | None]] = {}
        """For each shard, the samplers in its owner's file, each with the reason why it is paused, if any."""
        self._reader = reader
        reader.start({self.partition: 0})

    @property
    def is_plain(self) -> bool:
        """Whether this is the topic of a single sampler, rather than of a deployment's."""
        return "" in self.by_id and self.by_id[""].sampler.stored_manifest is not None

    @property
    def samplers(self) -> list[Positions]:
        """The samplers that exist and have not been reset, in the order of their names."""
        found = (it for it in self.by_id.values() if it.sampler.stored_manifest and not it.sampler.is_reset)
        return sorted(found, key=lambda positions: positions.name)

    def lives_of(self, name: str) -> list[Positions]:
        """Return the samplers of this full name that were reset, and last the current or the next one."""
        own_name = Names.of(name).within_deployment
        lives = [self._of(own_name)]
        while lives[-1].sampler.is_reset:
            lives.append(self._of(f"{own_name}#{len(lives)}"))
        return lives

    def sampler(self, name: str) -> Positions:
        """Return the sampler of this full name. It has no manifest if it has yet to be created."""
        return self.lives_of(name)[-1]

    def pause_reasons(self, name: str) -> list[str | None]:
        """Return an entry for each shard whose last owner had the sampler in its file: None unless paused."""
        return [samplers[name] for samplers in self.replicas.values() if name in samplers]

    def write_replica(self, shard: int, samplers: dict[str, str | None]) -> Write:
        return _write(self.partition.topic, f"replica/{shard}", samplers)

    def follow(self, wait_s: float = 0.0) -> Batch:
        """Apply the records that have arrived since the last call, and return them."""
        batch = self._reader.read(10_000, wait_s)
        if batch.out_of_range:
            raise CorruptState(f"records of {self.partition.topic} were deleted")
        for offset, record in batch.records_of(self.partition):
            try:
                self._apply(offset, (record.key() or b"").decode(), record.value() or b"")
            except (ValueError, msgspec.DecodeError) as error:
                cause = f"offset {offset} of {self.partition.topic} was not written by kreservoir"
                raise CorruptState(cause) from error
        self.next_offset = batch.next_offsets().get(self.partition, self.next_offset)
        return batch

    def _apply(self, offset: int, key: str, value: bytes) -> None:
        key, _, sampler_id = key.partition("@")
        if key.startswith("replica/"):
            self.replicas[int(key.removeprefix("replica/"))] = decode(value, type=dict[str, str | None])
        else:
            self._of(sampler_id).apply(offset, key, value)

    def _of(self, sampler_id: str) -> Positions:
        if sampler_id not in self.by_id:
            self.by_id[sampler_id] = Positions(self, sampler_id)
        return self.by_id[sampler_id]


def _write(topic: str, key: str, value: object) -> Write:
    return Write(topic, key.encode(), msgspec.json.encode(value), 0)
