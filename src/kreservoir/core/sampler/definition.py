"""The settings that define a sample. They are fixed for a sampler's name, but see `privacy.tightening`."""

import msgspec

from kreservoir.core.sampler.window import Windows


class Definition(msgspec.Struct, frozen=True, kw_only=True):
    """Fields are named after their flags. Sources and filters are held in their canonical spelling."""

    seed: str
    size: int = 100
    key_by: tuple[str, ...] = ("key",)
    """Empty for `--key-by none`."""
    shards: int = 8
    window_ms: int | None = None
    slide_ms: int | None = None
    """Set whenever `window_ms` is, and so is `grace_ms`."""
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
    """Of the secret, whenever `hash` is set."""
    schema_registry: bool = False
    key_format: str = "auto"
    value_format: str = "auto"
    time_format: str | None = None

    @property
    def windows(self) -> Windows | None:
        if self.window_ms is None:
            return None
        return Windows(self.window_ms, self.slide_ms or self.window_ms, self.grace_ms or 0)

    @property
    def uniform(self) -> bool:
        return self.weight_by is None and self.half_life_ms is None

    @property
    def needs_time(self) -> bool:
        return self.window_ms is not None or self.half_life_ms is not None

    def changes(self, stored: "Definition") -> list[str]:
        """Each difference, in words that name its flag."""
        return [
            _change(field, was, now)
            for field in self.__struct_fields__
            if (was := getattr(stored, field)) != (now := getattr(self, field))
        ]


def _change(field: str, was: object, now: object) -> str:
    if field == "hash_fingerprint":
        return f"KRESERVOIR_HASH_SECRET {'has changed' if was and now else 'is used only with --hash'}"
    flag = field.removesuffix("_ms").replace("_", "-")
    return f"--{flag} was {_spell(field, was)} and is now {_spell(field, now)}"


def _spell(field: str, value: object) -> str:
    if isinstance(value, bool):
        return "set" if value else "not set"
    if isinstance(value, tuple):
        return " ".join(map(repr, value)) or "none"
    if isinstance(value, int) and field.endswith("_ms"):
        units = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1))
        return next(f"{value // ms}{unit}" for unit, ms in units if value % ms == 0)
    return "not set" if value is None else repr(value)
