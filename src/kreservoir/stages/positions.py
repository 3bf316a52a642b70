"""The positions topic, which holds the settings and offsets that all replicas of a deployment must agree on.

It has one partition, is compacted, and holds JSON. Each sampler has the keys below, and one class in
`position_records` looks after each group of them. A sampler of a deployment adds `@ID` to its keys. Its id is
its name in the deployment's file, followed by `#N` if that name has been reset N times. The id of a plain
sampler is empty.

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

import msgspec
from msgspec.json import decode

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats.framing import Versioned, require_known_version
from kreservoir.core.records import Batch, Partition, Write, by_partition
from kreservoir.core.sampler import Definition, Names
from kreservoir.stages.policy import Policy
from kreservoir.stages.ports import Reader
from kreservoir.stages.position_records import (
    Incarnation,
    Manifest,
    Offsets,
    PolicyLog,
    PublishingSettings,
    SamplerInfo,
    SharedThresholds,
    json_write,
)

KEY_PATTERN = (
    rb"(manifest|output|settings|fact|secret|definition|order|topic|incarnation|next|published|thresholds"
    rb"|replica)/"
)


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
    def pause_reason(self) -> str | None:
        """Why the sampler is paused, if any replica has last reported it so."""
        return next(filter(None, self.topic.pause_reasons(self.name)), None)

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
                offsets.apply_status(int(shard), value)
            case ["topic", topic]:
                offsets.topic_ids[topic] = decode(value, type=str)
            case ["incarnation", topic, number]:
                offsets.incarnations[Partition(topic, int(number))] = decode(value, type=Incarnation)
            case ["thresholds", shard]:
                self.thresholds.encoded[int(shard)] = value
            case ["order", rule_id]:
                self.policy_log.apply_rule(offset, rule_id, value)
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
        return json_write(self.partition.topic, f"replica/{shard}", samplers)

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
