"""Every flag, declared once, in a module for each subject. None of them imports a library."""

from typing import Any

from kreservoir.edges.config.flag import Flag, Group
from kreservoir.edges.config.flags.cluster import Cluster
from kreservoir.edges.config.flags.erasure import Erasure
from kreservoir.edges.config.flags.formats import Formats
from kreservoir.edges.config.flags.input import Input
from kreservoir.edges.config.flags.output import Output
from kreservoir.edges.config.flags.privacy import Privacy
from kreservoir.edges.config.flags.process import Process
from kreservoir.edges.config.flags.question import Question, Selection
from kreservoir.edges.config.flags.sample import Sample, Sampler
from kreservoir.edges.config.flags.web import Web


class Flags(
    Question,
    Selection,
    Input,
    Web,
    Cluster,
    Sampler,
    Sample,
    Formats,
    Privacy,
    Erasure,
    Output,
    Process,
):
    """In the order of `--help`. Two groups may declare one name, for different commands."""


def _declared(group: type[Group]) -> list[Flag[Any]]:
    return [flag for flag in vars(group).values() if isinstance(flag, Flag)]


GROUPS = {group.title: _declared(group) for group in Flags.__bases__ if issubclass(group, Group)}
FLAGS = [flag for group in GROUPS.values() for flag in group]
SETTINGS = {flag.name: flag for flag in FLAGS if flag.place in ("setting", "variable")}


def flags_of(command: str) -> dict[str, Flag[Any]]:
    return {flag.name: flag for flag in FLAGS if command in flag.commands}
