"""Python programs written against a release, and the objects that they pickled."""

import pickle
import subprocess
import sys
import tomllib
from dataclasses import replace

import pytest

from tests.compatibility import program
from tests.support.process import kreservoir


@pytest.fixture(scope="module")
def promised(released, format_version):
    return pickle.loads(subprocess.check_output([*released.python, program.__file__, str(format_version)]))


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


def test_the_same_program_gives_the_same_results(promised, format_version):
    assert program.use(format_version, *program.objects()) == promised["results"]


def test_released_pickles_open_and_carry_on(promised, format_version):
    unpickled, fresh = pickle.loads(promised["pickles"]), program.objects()
    assert list(map(type, unpickled)) == list(map(type, fresh))
    assert unpickled[2] == fresh[2]
    # A pickled estimate keeps the advice in the words of its release.
    assert bool(unpickled[3].advice) == bool(fresh[3].advice)
    assert replace(unpickled[3], advice=None) == replace(fresh[3], advice=None)
    assert program.use(format_version, *unpickled) == promised["results"]


def test_the_script_that_a_release_installed_still_starts(released):
    scripts = tomllib.loads((released.tree / "pyproject.toml").read_text())["project"]["scripts"]
    module, function = scripts["kreservoir"].split(":")
    script = (sys.executable, "-c", f"from {module} import {function}; {function}()")
    assert kreservoir("--version", command=script).stdout.startswith("kreservoir ")
