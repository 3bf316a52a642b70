"""The nearest name to a mistyped one."""

from collections.abc import Iterable


def nearest(typed: str, names: Iterable[str], cutoff: float = 0.65) -> str | None:
    from difflib import get_close_matches

    plain = {_plain(name): name for name in names}
    matches = get_close_matches(_plain(typed), plain, 1, cutoff)
    return plain[matches[0]] if matches else None


def did_you_mean(typed: str, names: Iterable[str]) -> str:
    """The end of an error message: a question, or nothing when no name is close."""
    name = nearest(typed, names)
    return f"; did you mean {name}?" if name else ""


def _plain(name: str) -> str:
    """Without what many names share, which would make them all look close."""
    return name.lower().replace("_", "-").removeprefix("kreservoir-").lstrip("-")
