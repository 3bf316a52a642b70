"""What a sampler is: its definition, its time windows, and the names of its topics and consumer groups."""

from dataclasses import dataclass

import msgspec

from kreservoir.core.units import format_duration

MAX_PANES = 1000
"""The most panes in a window. A record changes one snapshot per pane, so this bounds the output it causes."""


@dataclass(frozen=True, slots=True)
class Windows:
    """Windows that start every `slide_ms` from the epoch. Pane `n` spans [n * slide, (n + 1) * slide)."""

    length_ms: int
    slide_ms: int
    grace_ms: int

    def starts(self, pane: int, first_open_window: int) -> range:
        """Return the start times of the windows that hold a pane and are still open."""
        last = pane * self.slide_ms
        return range(max(last - self.length_ms + self.slide_ms, first_open_window), last + 1, self.slide_ms)

    def first_open_window(self, watermark: int) -> int:
        """Return the start time of the earliest window that is not yet final at this watermark."""
        return ((watermark - self.grace_ms - self.length_ms) // self.slide_ms + 1) * self.slide_ms


class Definition(msgspec.Struct, frozen=True, kw_only=True):
    """The flags that all replicas of a sampler must share. Sources and filters are in canonical form."""

    seed: str
    size: int = 100
    key_by: tuple[str, ...] = ("key",)
    """The sources that make up the key. `--key-by none` leaves this empty."""
    shards: int = 8
    window_ms: int | None = None
    slide_ms: int | None = None
    """`slide_ms` and `grace_ms` are set whenever `window_ms` is."""
    grace_ms: int | None = None
    time_by: str | None = None
    weight_by: str | None = None
    half_life_ms: int | None = None
    where: tuple[str, ...] = ()
    redact: tuple[str, ...] = ()
    redact_pattern: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    hash: tuple[str, ...] = ()
    hash_fingerprint: str | None = None
    """The fingerprint of the hash secret. It is set whenever `hash` is."""
    schema_registry: bool = False
    key_format: str = "auto"
    value_format: str = "auto"
    time_format: str | None = None
    max_time_ahead_ms: int | None = None

    @property
    def windows(self) -> Windows | None:
        if self.window_ms is None:
            return None
        return Windows(self.window_ms, self.slide_ms or self.window_ms, self.grace_ms or 0)

    @property
    def uniform(self) -> bool:
        return self.weight_by is None and self.half_life_ms is None

    @property
    def has_masks(self) -> bool:
        return bool(self.redact or self.redact_pattern or self.keep or self.hash)

    @property
    def needs_time(self) -> bool:
        return self.window_ms is not None or self.half_life_ms is not None

    def changes(self, stored: "Definition") -> list[str]:
        """Describe each difference from the stored definition, in words that name its flag."""
        return [
            _describe_change(field, was, now)
            for field in self.__struct_fields__
            if (was := getattr(stored, field)) != (now := getattr(self, field))
        ]


def _describe_change(field: str, was: object, now: object) -> str:
    if field == "hash_fingerprint":
        return f"KRESERVOIR_HASH_SECRET {'has changed' if was and now else 'is used only with --hash'}"
    flag = field.removesuffix("_ms").replace("_", "-")
    return f"--{flag} was {_format_setting(field, was)} and is now {_format_setting(field, now)}"


def _format_setting(field: str, value: object) -> str:
    if isinstance(value, bool):
        return "set" if value else "not set"
    if isinstance(value, tuple):
        return " ".join(map(repr, value)) or "none"
    if isinstance(value, int) and field.endswith("_ms"):
        return format_duration(value)
    return "not set" if value is None else repr(value)


@dataclass(frozen=True, slots=True)
class Names:
    """The names of a sampler, its output topic, its `--records-topic`, and its internal topics and groups.

    The samplers of a deployment have names like `platform/orders`, and share the internal topics and groups
    of `platform`. A plain sampler such as `orders` is a deployment of one, and has its deployment's name.
    """

    sampler: str
    output: str
    records: str | None = None

    @classmethod
    def of(cls, sampler: str, output: str | None = None, records: str | None = None) -> "Names":
        """Without `output`, the snapshots go to the deployment's own output topic."""
        return cls(sampler, output or cls(sampler, "").default_output, records)

    @property
    def deployment(self) -> str:
        return self.sampler.partition("/")[0]

    @property
    def within_deployment(self) -> str:
        """The name of the sampler's table in the deployment's file, or "" for a plain sampler."""
        return self.sampler.partition("/")[2]

    @property
    def default_output(self) -> str:
        return f"{self.deployment}.samples"

    @property
    def shuffle(self) -> str:
        return f"{self.deployment}.shuffle"

    @property
    def state(self) -> str:
        return f"{self.deployment}.state"

    @property
    def positions(self) -> str:
        return f"{self.deployment}.positions"

    @property
    def scan_group(self) -> str:
        return f"{self.deployment}.scan"

    @property
    def merge_group(self) -> str:
        return f"{self.deployment}.merge"

    @property
    def internal_topics(self) -> tuple[str, ...]:
        return (self.shuffle, self.state, self.positions)

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.output, self.records) if self.records else (self.output,)

    @property
    def own_topics(self) -> tuple[str, ...]:
        """Every topic that the sampler writes. It must never read one of them as input."""
        return (*self.internal_topics, *self.outputs)
