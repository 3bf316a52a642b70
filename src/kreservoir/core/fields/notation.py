"""Parses and formats the paths, names and quoted text that sources, filters and masks share."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import Enum

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.document import MAX_DEPTH


class Wildcard(Enum):
    NAME = "*"
    DEPTH = ".."
    """This step matches at any depth. It is always followed by a name or by `NAME`."""


Step = str | int | Wildcard

EVERY_ELEMENT = -1
"""The step `[*]`."""

QUOTED = r'"(?:[^"\\]|\\.)*+"'
PATH_FORM = 'a path looks like a.b[0]."name.with.dots"'

_STEP = re.compile(rf'(?P<dots>\.\.?)(?P<name>{QUOTED}|[^.\[\]"]+)|\[(?P<index>[0-9]{{1,9}}|\*)\]')
_PLAIN_NAME = re.compile(r"[\w@#/:+-][\w@#/:+$-]*|\$[\w$]+")
_PLAIN_HEADER = re.compile(r"[\w@#/:+$.-]+")


@contextmanager
def parsing(text: str, noun: str) -> Iterator[None]:
    """Turn the `ValueError` that the functions here raise into `BadSettings`."""
    try:
        text.encode()
        yield
    except ValueError as error:
        cause = "it is not valid UTF-8" if isinstance(error, UnicodeEncodeError) else error
        raise BadSettings(f"{text!r} is not a {noun}: {cause}") from None


def parse_path(text: str) -> tuple[Step, ...]:
    rest = text if text.startswith(("[", "..")) else f".{text}"
    steps: list[Step] = []
    while rest:
        step = _STEP.match(rest)
        if step is None or step["name"] == "$":
            raise ValueError(f"{PATH_FORM}, and {rest if steps else text!r} does not")
        if step["index"]:
            steps.append(EVERY_ELEMENT if step["index"] == "*" else int(step["index"]))
        else:
            steps += [Wildcard.DEPTH] * (step["dots"] == "..")
            steps.append(Wildcard.NAME if step["name"] == "*" else parse_name(step["name"]))
        rest = rest[step.end() :]
    if len(steps) > MAX_DEPTH:
        raise ValueError(f"a path has at most {MAX_DEPTH} steps")
    return tuple(steps)


def parse_name(text: str) -> str:
    """Parse the name of a JSON member or of a header."""
    if text.startswith('"'):
        return unquote(text)
    # Read as one name, a list such as `value:a,value:b` would match nothing, and so mask nothing.
    if "," in text or text != text.strip():
        raise ValueError(f"repeat the flag for several sources, or put the name {text!r} in double quotes")
    return text


def format_path(part: str, path: Iterable[Step]) -> str:
    """Return text such as `key` or `value:a[0]`."""
    steps = "".join(map(_format_step, path))
    return f"{part}:{steps if steps.startswith('..') else steps.removeprefix('.')}" if steps else part


def format_header(name: str) -> str:
    return f"header:{name if _PLAIN_HEADER.fullmatch(name) else quote(name)}"


def quote(text: str) -> str:
    """Return the text as a JSON string that is safe to print."""
    quoted = msgspec.json.encode(text).decode()
    return "".join(c if c.isprintable() or ord(c) > 0xFFFF else f"\\u{ord(c):04x}" for c in quoted)


def unquote(text: str) -> str:
    try:
        return msgspec.json.decode(text, type=str)
    except msgspec.DecodeError:
        raise ValueError("text in double quotes must be a JSON string, with \\\\ for a backslash") from None


def _format_step(step: Step) -> str:
    if isinstance(step, Wildcard):
        return "." if step is Wildcard.DEPTH else ".*"
    if isinstance(step, int):
        return "[*]" if step == EVERY_ELEMENT else f"[{step}]"
    return f".{step if _PLAIN_NAME.fullmatch(step) else quote(step)}"
