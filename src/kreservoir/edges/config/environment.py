"""The `KRESERVOIR_*` variables, and the files that some of them name."""

import logging
import os
import re
from pathlib import Path

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config.flag import ENV_PREFIX
from kreservoir.edges.config.flags import SETTINGS
from kreservoir.edges.text import textfile
from kreservoir.edges.text.terminal import closest_name

log = logging.getLogger(__name__)

KAFKA_PREFIX = f"{ENV_PREFIX}KAFKA_"

_NOT_SETTINGS = re.compile(
    rf"^{ENV_PREFIX}TEST_|_SERVICE_HOST$|_SERVICE_PORT_|_PORT$|_PORT_[0-9]+_(TCP|UDP|SCTP)(_[A-Z]+)?$"
)
"""Our tests' variables, and those that Kubernetes makes for a Service whose name starts like ours."""


def variables() -> dict[str, str]:
    """Ours, in upper case. An empty one is unset."""
    named = {name.upper(): value for name, value in os.environ.items() if value}
    return {
        n: value for n, value in named.items() if n.startswith(ENV_PREFIX) and not _NOT_SETTINGS.search(n)
    }


def refuse_near_misses() -> None:
    """Only a near miss stops us: a deployment may have variables of its own that start like ours."""
    known = [flag.variable for flag in SETTINGS.values() if flag.name != "kafka"]
    known += [f"{flag.variable}_FILE" for flag in SETTINGS.values() if flag.secret]
    for variable in variables():
        if variable in known or variable.startswith(KAFKA_PREFIX):
            continue
        name = variable.removeprefix(ENV_PREFIX)
        is_property = name.startswith(("SECURITY_", "SSL_", "SASL_"))
        if meant := KAFKA_PREFIX + name if is_property else closest_name(variable, known, 0.75):
            raise BadSettings(f"the variable {variable} is not a setting; did you mean {meant}?")
        log.warning("ignoring the variable %s, which is not a setting", variable)


def secret(variable: str) -> str:
    """The content of the file that a `_FILE` variable names, less the line end that editors add."""
    if (plain := variable.removesuffix("_FILE")) in variables():
        raise BadSettings(f"both {plain} and {variable} are set; keep one")
    return read(Path(variables()[variable]), variable).rstrip("\n")


def read(path: Path, origin: str) -> str:
    try:
        return textfile.read_text(path.expanduser())
    except BadSettings as error:
        raise BadSettings(f"{origin}: {error}") from None
