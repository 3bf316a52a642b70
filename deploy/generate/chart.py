"""Rendering the chart."""

import json
import subprocess
from pathlib import Path
from typing import Any

CHART = Path(__file__).parents[1] / "helm/kreservoir"


class Refused(Exception):
    """Helm would not render these values."""


def template(values: dict[str, Any], *options: object, release: str = "kreservoir") -> str:
    command = ["helm", "template", release, str(CHART), *map(str, options), "--values", "-"]
    # Helm reads the values as YAML, which lacks the surrogate pairs that JSON would escape an emoji with.
    text = json.dumps(values, ensure_ascii=False)
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise Refused(done.stderr)
    return done.stdout
