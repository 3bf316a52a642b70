"""Parses a `-F` file, which has either Java's properties format or librdkafka's simpler one."""

import logging
import re
from collections.abc import Iterator
from typing import NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.edges.kafka.client_config.properties import is_secret

log = logging.getLogger(__name__)

_ENTRY = re.compile(r"((?:\\.|[^\\=:\s])*)\s*[=:]?\s*(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CONTROLS = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}

_LIBRDKAFKA_KEY = re.compile(
    r"^\s*(sasl\.(username|password|mechanisms|oauthbearer\.(method|client\.secret))"
    r"|ssl\.(ca|key|certificate)\.(location|pem)|metadata\.broker\.list)\s*=",
    re.MULTILINE | re.IGNORECASE,
)
_JAVA_KEY = re.compile(r"^\s*(sasl\.jaas\.config|ssl\.truststore\.)", re.MULTILINE | re.IGNORECASE)

_JAAS_MODULE = re.compile(r"\s*([\w.$]+)\s+(?i:required|requisite|sufficient|optional)\b")
_JAAS_OPTION = re.compile(r"""\s*([\w.-]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;"']+))""")


class PropertyEntry(NamedTuple):
    name: str
    value: str
    origin: str
    """The file and line that the entry came from, for use in messages."""


def parse(text: str, file: str) -> list[PropertyEntry]:
    """Return the entries of a file, in order.

    A backslash is an escape in Java and a plain character in librdkafka, which matters in a password. So a
    file is read literally if it has keys that only librdkafka knows, and none that only Java knows.
    """
    java = bool(_JAVA_KEY.search(text)) or not _LIBRDKAFKA_KEY.search(text)
    entries = []
    for number, line in _logical_lines(text, java):
        match = _ENTRY.fullmatch(line)
        assert match  # Every part of the pattern is optional.
        name, value = (_unescape(part) if java else part for part in match.groups())
        origin = f"{file}, line {number}"
        if not re.fullmatch(r"[A-Za-z][\w-]*(\.[\w-]+)*", name, re.ASCII) or line.strip() == name:
            # The line is not shown: it may be the second half of a password.
            raise BadSettings(f"{origin}: expected NAME=VALUE. To continue a line, end it with a backslash")
        entries.append(PropertyEntry(name, _unquote(name, value.strip(), origin), origin))
    return entries


def parse_jaas(value: str, origin: str) -> tuple[str, dict[str, str]]:
    """Return the login module's class name, without its package, and the module's options."""
    module = _JAAS_MODULE.match(value)
    options, at = {}, module.end() if module else 0
    while module and (option := _JAAS_OPTION.match(value, at)):
        name, double, single, bare = option.groups()
        options[name] = bare or re.sub(r"\\(.)", r"\1", double or single or "")
        at = option.end()
    if not module or value[at:].strip() not in ("", ";"):
        raise BadSettings(
            f'{origin}: sasl.jaas.config should read like: MODULE required username="..." password="...";'
        )
    return module[1].rpartition(".")[2], options


def _logical_lines(text: str, java: bool) -> Iterator[tuple[int, str]]:
    lines = enumerate((line.lstrip() for line in text.split("\n")), 1)
    for number, line in lines:
        if not line or line[0] in "#!":
            continue
        while java and _continues(line):
            line = line.rstrip()[:-1] + next(lines, (0, ""))[1]
        yield number, line


def _continues(line: str) -> bool:
    """Return whether a line ends in a backslash. Trailing spaces are invisible, so they are ignored."""
    line = line.rstrip()
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1


def _unquote(name: str, value: str, origin: str) -> str:
    """Strip quotes, which people write although neither format has them. A secret may really contain them."""
    if len(value) < 2 or value[0] != value[-1] or value[0] not in "\"'":
        return value
    if is_secret(name) and name != "sasl.jaas.config":
        log.warning("%s: the quotes around %s are taken as part of it", origin, name)
        return value
    return value[1:-1]


def _unescape(text: str) -> str:
    def decode(match: re.Match[str]) -> str:
        escape = match[1]
        return chr(int(escape[1:], 16)) if len(escape) == 5 else _CONTROLS.get(escape, escape)

    # Java writes a character beyond the Basic Multilingual Plane as two escapes.
    return _ESCAPE.sub(decode, text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
