"""The settings in force. They are checked against each other, and split into small frozen values."""

import logging
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import payload_reader
from kreservoir.core.privacy import validation
from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.sampler import MAX_PANES, Definition, Names
from kreservoir.core.units import format_duration
from kreservoir.edges.config.flags import Flags
from kreservoir.edges.kafka.admin.topics import wanted_message_bytes
from kreservoir.edges.kafka.client_config.properties import registry_properties
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.service.lifecycle import HostOptions
from kreservoir.edges.service.provisioning import TopicOptions
from kreservoir.edges.service.read_options import ReadOptions
from kreservoir.stages.plan import MemoryBudget, ProcessPlan, SamplerPlan

log = logging.getLogger(__name__)


class Settings(Flags):
    """Each flag is an attribute. Each property gathers the settings that one part of the program needs."""

    def __init__(self, values: Mapping[str, Any], origins: Mapping[str, str]) -> None:
        self._values = values
        self.origins = origins
        """The flag, variable or file that gave each setting and each `-X PROP`. Defaults are absent."""
        self.all_names = [self.name] if self.name else []
        """Every `--name`. Only `serve` takes several."""
        self.samplers = [self]
        """For a deployment's name, the settings of each sampler in its file. Otherwise just these."""
        self._deployment = self

    def of_sampler(
        self, name: str, values: Mapping[str, Any], origins: Mapping[str, str | None]
    ) -> "Settings":
        """Return these settings under a full name, with other values. An origin of None marks a default."""
        given = {key: origin for key, origin in {**self.origins, **origins}.items() if origin}
        sampler = Settings({**self._values, **values, "name": name}, given)
        sampler._deployment = self
        return sampler

    def adopt(self, samplers: list["Settings"]) -> None:
        """Become a deployment's settings. An output topic that no flag gave is only a default."""
        self.samplers = samplers
        if self.origins.get("output_topic") != "--output-topic":
            self._values = {**self._values, "output_topic": None}

    @property
    def is_deployment(self) -> bool:
        """Whether these are the settings at the top of a file that has `[samplers.NAME]` tables."""
        return self.samplers != [self]

    @cached_property
    def definition(self) -> Definition:
        windowed = self.window is not None
        has_time = windowed or self.half_life
        return Definition(
            seed=self.name if self.seed is None else self.seed,
            size=self.size,
            key_by=tuple(self.key_by),
            shards=self.shards,
            window_ms=self.window,
            slide_ms=self.slide or self.window,
            grace_ms=self.grace if windowed else None,
            time_by=self.time_by if has_time else None,
            weight_by=self.weight_by,
            half_life_ms=self.half_life,
            where=tuple(self.where),
            redact=tuple(self.redact),
            redact_pattern=tuple(self.redact_pattern),
            keep=tuple(self.keep),
            hash=tuple(self.hash),
            hash_fingerprint=fingerprint(self.hash_secret) if self.hash and self.hash_secret else None,
            schema_registry=self.schema_registry is not None,
            key_format=self.key_format,
            value_format=self.value_format,
            time_format=self.time_format,
            max_time_ahead_ms=self.max_time_ahead if has_time and self.time_by else None,
        )

    @property
    def names(self) -> Names:
        return Names.of(self.name, self.output_topic, self.records_topic)

    @property
    def connection(self) -> Connection:
        return Connection(self.bootstrap_server, self.kafka)

    @property
    def registry_config(self) -> dict[str, str] | None:
        """The configuration for confluent-kafka's `SchemaRegistryClient`."""
        if self.schema_registry is None:
            return None
        login = {"basic.auth.user.info": self.schema_registry_auth} if self.schema_registry_auth else {}
        return {**registry_properties(self.kafka), **login, "url": self.schema_registry}

    @property
    def plan(self) -> SamplerPlan:
        budget = MemoryBudget.of(self.memory, wanted_message_bytes(self.topic_options.max_record_bytes))
        samplers = len(self._deployment.samplers)
        return SamplerPlan(
            process=ProcessPlan(budget, self.exit_at_end, self.erase_within / 1000, samplers=samplers),
            names=self.names,
            definition=self.definition,
            topics=tuple(self.topic),
            excluded_topics=tuple(self.exclude_topic),
            interval_s=self.interval / 1000,
            idle_timeout_s=None if self.idle_timeout is None else self.idle_timeout / 1000,
            omit_offsets=self.omit_offsets,
            top_keys=self.top_keys,
            # A bounded run ends with everything published.
            refresh_s=None if self.refresh is None or self.exit_at_end else self.refresh / 1000,
            final_only=self.final_only,
            expire_s=None if self.expire is None else self.expire / 1000,
        )

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(self.max_record_bytes, self.registry_config, self.hash_secret)

    @property
    def topic_options(self) -> TopicOptions:
        largest = max(each.max_record_bytes for each in self._deployment.samplers + self.samplers)
        return TopicOptions(largest, self.replication_factor)

    @property
    def host_options(self) -> HostOptions:
        return HostOptions(self.memory, self.state_dir, self.listen, must_listen="listen" in self.origins)

    def check(self) -> None:
        """Raise `BadSettings` if flags contradict each other, and warn of those that have no effect."""
        for check in self.checks:
            check()

    @property
    def checks(self) -> list[Callable[[], None]]:
        """The steps of `check`, for a caller that goes on after a fault."""
        return [
            self._check_windows,
            self._check_publishing,
            self._check_topics,
            lambda: payload_reader.check_formats(self.definition),
            lambda: validation.check_masks(self.definition, records_topic=self.records_topic is not None),
            self._warn_of_unused_flags,
        ]

    def _warn_of_unused_flags(self) -> None:
        if self.window is None and "grace" in self.origins and self.until is None:
            log.warning("--grace has no effect without --window")
        if self.max_time_ahead is not None and (self.files or not self.definition.time_by):
            log.warning(
                "--max-time-ahead has no effect without a topic, --time-by, and --window or --half-life"
            )
        file_has_time_range = self.files and (self.since, self.until) != (None, None)
        if not (self.definition.needs_time or file_has_time_range):
            if self.time_by:
                log.warning("--time-by has no effect without --window or --half-life")
            elif self.time_format:
                log.warning("--time-format has no effect without --time-by, and --window or --half-life")

    def _check_windows(self) -> None:
        if self.window is None:
            if self.slide is not None:
                raise BadSettings("--slide needs a --window")
            if self.records_topic is not None:
                raise BadSettings("--records-topic needs a --window: records are written as a window ends")
        elif self.slide is not None:
            slide = f"--slide {format_duration(self.slide)}"
            window = f"--window {format_duration(self.window)}"
            if self.window % self.slide:
                raise BadSettings(f"{slide} must divide {window} evenly")
            if (panes := self.window // self.slide) > MAX_PANES:
                raise BadSettings(f"{slide} cuts {window} into {panes:,} panes; the limit is {MAX_PANES:,}")

    def _check_publishing(self) -> None:
        if self.final_only and self.window is None:
            raise BadSettings("--final-only needs a --window, or nothing would ever be published")
        if self.refresh is not None and self.refresh < self.interval:
            raise BadSettings(
                f"--refresh {format_duration(self.refresh)} is below --interval, and nothing is published "
                f"more often than every {format_duration(self.interval)}. Raise --refresh."
            )
        if self.expire is not None and self.window is not None:
            raise BadSettings(
                "--expire is for all-time samples. With --window, a key leaves as its windows close, and the "
                "output topic's retention.ms removes their snapshots. Leave out --expire."
            )

    def _check_topics(self) -> None:
        names = self.names
        for topic in self.topic:
            if topic in names.own_topics:
                raise BadSettings(f"--topic {topic} is written by this sampler, so it cannot be its input")
            if topic in self.exclude_topic:
                raise BadSettings(
                    f"{topic} is given to both --topic and --exclude-topic. Leave out one of them."
                )
        if self.exclude_topic and not any(topic.startswith("^") for topic in self.topic):
            log.warning("--exclude-topic has no effect, because no --topic is a regular expression")
        if names.output in names.internal_topics:
            raise BadSettings(f"--output-topic {names.output} is one of the sampler's internal topics")
        if names.records in (*names.internal_topics, names.output):
            raise BadSettings(f"--records-topic {names.records} is already written by this sampler")
