"""`make quick-lowest` can test a lower bound only if pyproject.toml states one."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.broker import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
STANDARD = {*sys.stdlib_module_names, "compression"}
"""Python has `compression` from 3.14 on."""


def imported_packages():
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (each.name.partition(".")[0] for each in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_package_that_the_source_imports_has_a_lower_bound_of_its_own():
    """pip keeps an old version that is already installed, unless some requirement rules it out."""
    for_users = [each for extra in Requirement(*EXTRAS["all"]).extras for each in EXTRAS[extra]]
    bounded = {
        canonicalize_name(each.name)
        for each in map(Requirement, [*PROJECT["dependencies"], *for_users])
        if any(specifier.operator == ">=" for specifier in each.specifier)
    }
    # Only a Python before 3.14 installs this one.
    providers = {"backports": ["backports.zstd"]} | dict(packages_distributions())
    unbounded = [
        package
        for package in sorted(set(imported_packages()) - STANDARD - {"kreservoir"})
        if bounded.isdisjoint(map(canonicalize_name, providers.get(package, ())))
    ]
    assert unbounded == []
