"""Settings, loaded in this process as the command line would load them."""

import os
import shlex
from unittest import mock

from kreservoir.edges.cli import main
from kreservoir.edges.config import sources
from tests.support.process import environment

RUN = "run -b kafka:9092 -t orders --name s"


def load(line, **variables):
    """`variables` are named without their `KRESERVOIR_`."""
    ours = {f"KRESERVOIR_{name}": str(value) for name, value in variables.items()}
    with mock.patch.dict(os.environ, environment(ours), clear=True):
        return sources.load(*main.parse(shlex.split(line)))
