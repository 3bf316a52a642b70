"""Asking before something that cannot be undone."""

import sys

from kreservoir.core.errors import BadSettings, Failure


def confirm(question: str) -> None:
    """Raises unless a person at the terminal says yes."""
    if not sys.stdin.isatty():
        raise BadSettings(
            f"{question} There is no terminal to answer on: add --yes to go ahead without asking."
        )
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Failure("nothing was changed")
