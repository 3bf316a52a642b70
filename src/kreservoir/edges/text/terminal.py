"""Talks to the person at the terminal: escapes untrusted text, suggests names, and asks for confirmation."""

import sys
from collections.abc import Iterable

from kreservoir.core.errors import BadSettings, Failure

_MAX_NAMES = 10


def printable(text: str) -> str:
    """Escape control characters, so that the text can neither control a terminal nor forge a log line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def closest_name(typed: str, names: Iterable[str], cutoff: float = 0.65) -> str | None:
    from difflib import get_close_matches

    normalized = {_normalize(name): name for name in names}
    matches = get_close_matches(_normalize(typed), normalized, 1, cutoff)
    return normalized[matches[0]] if matches else None


def did_you_mean(typed: str, names: Iterable[str]) -> str:
    """Return a suggestion to append to an error message, or "" if no name is close."""
    name = closest_name(typed, names)
    return f"; did you mean {name}?" if name else ""


def some_names(names: Iterable[str]) -> str:
    """List names in order, for a message. A long list is cut, and says so."""
    ordered = sorted(names)
    more = f" and {len(ordered) - _MAX_NAMES:,} more" if len(ordered) > _MAX_NAMES else ""
    return ", ".join(map(repr, ordered[:_MAX_NAMES])) + more


def _normalize(name: str) -> str:
    """Remove the prefixes that many names share, which would make them all look similar."""
    return name.lower().replace("_", "-").removeprefix("kreservoir-").lstrip("-")


def confirm(question: str) -> None:
    """Raise unless a person at the terminal answers yes."""
    if not sys.stdin.isatty():
        remedy = "add --yes to go ahead without asking"
        raise BadSettings(f"{question} There is no terminal to answer on: {remedy}.")
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Failure("nothing was changed")
