"""Other people's text, made safe to show."""

import sys
from collections.abc import Iterable

from kreservoir.core.errors import BadSettings, Failure


def printable(text: str) -> str:
    """With control characters escaped, so that it can neither drive a terminal nor forge a line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def closest_name(typed: str, names: Iterable[str], cutoff: float = 0.65) -> str | None:
    from difflib import get_close_matches

    plain = {_plain(name): name for name in names}
    matches = get_close_matches(_plain(typed), plain, 1, cutoff)
    return plain[matches[0]] if matches else None


def did_you_mean(typed: str, names: Iterable[str]) -> str:
    """The end of an error message: a question, or nothing when no name is close."""
    name = closest_name(typed, names)
    return f"; did you mean {name}?" if name else ""


def _plain(name: str) -> str:
    """Without what many names share, which would make them all look close."""
    return name.lower().replace("_", "-").removeprefix("kreservoir-").lstrip("-")


def confirm(question: str) -> None:
    """Raises unless a person at the terminal says yes."""
    if not sys.stdin.isatty():
        raise BadSettings(
            f"{question} There is no terminal to answer on: add --yes to go ahead without asking."
        )
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Failure("nothing was changed")
