"""Finds the samplers that a `--name` means in a deployment's positions, and explains a wrong name."""

from collections.abc import Sequence

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.edges.text.terminal import closest_name, some_names
from kreservoir.stages.positions import Positions, PositionsTopic


def samplers_named(name: str, topic: PositionsTopic) -> list[Positions]:
    """Return the sampler of this full name, or all samplers for the deployment's name."""
    samplers = topic.samplers
    if name == topic.deployment:
        return samplers
    if found := [each for each in samplers if each.name == name]:
        return found
    problem = f"there is no sampler {name!r} here"
    if topic.is_plain:
        raise Failure(f"{problem}: {topic.deployment!r} is a single sampler, so its name has no slash.")
    if len(topic.lives_of(name)) > 1:
        raise Failure(f"{problem}, because it has been reset.")
    own_names = [each.name.partition("/")[2] for each in samplers]
    if meant := closest_name(name.partition("/")[2], own_names):
        raise Failure(f"{problem}; did you mean {topic.deployment}/{meant}?")
    raise Failure(f"{problem}. Check --name: the deployment has {_listed(samplers)}.")


def needs_sampler_name(deployment: str, samplers: Sequence[Positions]) -> BadSettings:
    return BadSettings(
        f"{deployment!r} is a deployment, so give the name of one of its samplers. "
        f"It has {_listed(samplers)}."
    )


def _listed(samplers: Sequence[Positions]) -> str:
    return some_names(each.name for each in samplers) or "none"
