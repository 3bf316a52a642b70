"""The settings in force: each flag's type and limits, the rules between flags, and what follows from them.

`flags` describes them to the user, and `config.load` gathers their values.
"""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy import redaction
from kreservoir.core.sampler.definition import MAX_SIZE, Definition
from kreservoir.core.sampler.names import Names
from kreservoir.core.sampler.window import MAX_PANES
from kreservoir.edges.config import values
from kreservoir.edges.config.flags import ENV_PREFIX
from kreservoir.edges.kafka.client_config.properties import registry_properties
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.text.units import spell_duration

KIB, MIB = 2**10, 2**20

Text = Annotated[str, BeforeValidator(values.text)]
Choice = BeforeValidator(values.lower)
Count = Annotated[int, BeforeValidator(values.count)]
Duration = Annotated[int, BeforeValidator(values.duration)]
Period = Annotated[int, BeforeValidator(values.period)]
Location = Annotated[Path, AfterValidator(Path.expanduser)]
TopicName = Annotated[Text, AfterValidator(values.topic_name)]
Texts = Annotated[list[Text], BeforeValidator(values.several)]
SourceText = Annotated[Text, AfterValidator(values.source)]


class Settings(BaseSettings):
    """One attribute for each flag. Durations are milliseconds, and sizes are bytes."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX,
        env_ignore_empty=True,
        enable_decoding=False,
        frozen=True,
        validate_default=False,
    )

    bootstrap_server: Annotated[str, BeforeValidator(values.brokers)] = ""
    kafka: dict[str, str] = Field(default={}, repr=False)
    """Every client property, wherever it came from, by its librdkafka name."""
    command_config: Location | None = None
    schema_registry: Annotated[Text, AfterValidator(values.url)] | None = Field(default=None, repr=False)
    schema_registry_auth: Annotated[str, AfterValidator(values.login)] | None = Field(
        default=None, repr=False
    )

    name: Annotated[Text, AfterValidator(values.sampler_name)] = ""
    """Empty when a command that only reads snapshots was given `--output-topic` alone."""
    topic: Annotated[Texts, AfterValidator(values.topics)] = Field(default=[])
    start: Annotated[Literal["earliest", "latest"], Choice]
    exit_at_end: bool = False

    size: Annotated[Count, values.between(1, MAX_SIZE)]
    key_by: Annotated[Texts, AfterValidator(values.key_sources)]
    """Empty for `none`."""
    seed: Text | None = None
    shards: Annotated[Count, values.between(1, 256)]
    where: Annotated[Texts, AfterValidator(values.filters)] = Field(default=[])
    redact: Annotated[Texts, AfterValidator(values.redactions)] = Field(default=[])
    weight_by: Annotated[Text, AfterValidator(values.weight_source)] | None = None
    half_life: Period | None = None
    window: Period | None = None
    slide: Period | None = None
    grace: Duration
    time_by: SourceText | None = None

    output_topic: TopicName | None = None
    """As given. `names.output` is the one in force."""
    interval: Period
    idle_timeout: Annotated[int | None, BeforeValidator(values.period_or_never)]
    records_topic: TopicName | None = None
    max_record_bytes: Annotated[int, values.size_between(KIB, 4 * MIB)]
    omit_offsets: bool = False
    format: Annotated[Literal["table", "json", "csv"], Choice] | None = None

    listen: Annotated[tuple[str, int], BeforeValidator(values.address)]
    top_keys: Annotated[Count, values.between(0, 1000)]
    state_dir: Location | None = None
    memory: Annotated[int, values.size_between(192 * MIB, None)]
    config: Location | None = None
    log_level: Annotated[Literal["debug", "info", "warning", "error"], Choice]

    file: Location | None = None
    encoding: Annotated[str, AfterValidator(values.encoding)] | None = None
    decimal: Annotated[Literal["point", "comma"], Choice] | None = None
    duration: Period
    key: Text | None = None
    stat: str = ""
    source: SourceText | None = None
    total: bool = False
    confidence: Annotated[float, AfterValidator(values.confidence)]
    yes: bool = False

    origins: dict[str, str] = Field(default={}, repr=False)
    """For each setting and client property that the user gave, where: a flag, a variable or a file."""

    @property
    def definition(self) -> Definition:
        windowed = self.window is not None
        return Definition(
            seed=self.name if self.seed is None else self.seed,
            size=self.size,
            key_by=tuple(self.key_by),
            shards=self.shards,
            window_ms=self.window,
            slide_ms=self.slide or self.window,
            grace_ms=self.grace if windowed else None,
            time_by=self.time_by if windowed or self.half_life else None,
            weight_by=self.weight_by,
            half_life_ms=self.half_life,
            where=tuple(self.where),
            redact=tuple(self.redact),
            schema_registry=self.schema_registry is not None,
        )

    @property
    def names(self) -> Names:
        return Names(self.name, self.output_topic or f"{self.name}.samples", self.records_topic)

    @property
    def connection(self) -> Connection:
        return Connection(self.bootstrap_server, self.kafka)

    @property
    def registry_config(self) -> dict[str, str] | None:
        """For confluent-kafka's `SchemaRegistryClient`."""
        if self.schema_registry is None:
            return None
        login = {"basic.auth.user.info": self.schema_registry_auth} if self.schema_registry_auth else {}
        return {**registry_properties(self.kafka), **login, "url": self.schema_registry}

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        if self.window is None:
            if self.slide is not None:
                raise BadSettings("--slide needs a --window")
            if self.records_topic is not None:
                raise BadSettings("--records-topic needs a --window: records are written as a window ends")
        elif self.slide is not None:
            slide, window = f"--slide {spell_duration(self.slide)}", f"--window {spell_duration(self.window)}"
            if self.window % self.slide:
                raise BadSettings(f"{slide} must divide {window} evenly")
            if (panes := self.window // self.slide) > MAX_PANES:
                raise BadSettings(
                    f"{slide} cuts {window} into {panes:,} panes, and the most is {MAX_PANES:,}"
                )
        return self

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        names = self.names
        for topic in self.topic:
            if topic in names.own_topics:
                raise BadSettings(f"--topic {topic} is written by this sampler, so it cannot be its input")
        if names.output in names.internal_topics:
            raise BadSettings(f"--output-topic {names.output} is one of the sampler's internal topics")
        if names.records in (*names.internal_topics, names.output):
            raise BadSettings(f"--records-topic {names.records} is already written by this sampler")
        return self

    @model_validator(mode="after")
    def _redaction_holds(self) -> Self:
        if self.redact:
            redaction.check(self.definition, records_topic=self.records_topic is not None)
        return self

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """`config.load` stacks the sources itself, since it matters which command runs and who said what."""
        return (init_settings,)
