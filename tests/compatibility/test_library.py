"""Python programs written against release 1, and the objects that they pickled."""

import pickle
import subprocess
import sys
import tomllib

import pytest

from kreservoir import Snapshot
from kreservoir.core.errors import KreservoirError
from tests.compatibility import program
from tests.support.process import kreservoir


@pytest.fixture(scope="module")
def promised(released):
    return pickle.loads(subprocess.check_output([*released.python, program.__file__]))


def takes_every_call(old, new):
    """Whether a call that suited the parameters `old` means the same to `new`."""
    if old is None or new is None:
        return old == new
    positional = [parameter for parameter in old if "POSITIONAL" in parameter[1]]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    )


def test_every_public_name_takes_the_calls_that_it_took(promised):
    old, new = promised["names"], program.names()
    assert {"subscribe", "Reservoir.merge", "SampledRecord.value", "Window.end", "Estimate.low"} <= old.keys()
    assert not old.keys() - new.keys()
    assert not {name: (old[name], new[name]) for name in old if not takes_every_call(old[name], new[name])}


def test_the_same_program_gives_the_same_results(promised):
    assert program.use(*program.objects()) == promised["results"]


def test_pickles_of_release_1_open_and_carry_on(promised):
    unpickled = pickle.loads(promised["pickles"])
    assert list(map(type, unpickled)) == list(map(type, program.objects()))
    assert unpickled[2:] == program.objects()[2:]
    assert program.use(*unpickled) == promised["results"]


def test_errors_are_caught_by_their_released_base_class():
    with pytest.raises(KreservoirError):
        Snapshot.parse("{}")
    with pytest.raises(KreservoirError):
        Snapshot.parse(program.MESSAGE).estimate("nonsense")


def test_the_script_that_release_1_installed_still_starts(released):
    scripts = tomllib.loads((released.tree / "pyproject.toml").read_text())["project"]["scripts"]
    module, function = scripts["kreservoir"].split(":")
    script = (sys.executable, "-c", f"from {module} import {function}; {function}()")
    assert kreservoir("--version", command=script).stdout.startswith("kreservoir ")
