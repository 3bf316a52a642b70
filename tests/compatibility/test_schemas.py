"""The chart's values and the snapshot's fields, as their JSON Schemas and values.yaml declare them."""

import json

import pytest

from tests.compatibility.comparison import allowed, demanded, subschemas
from tests.support.release import CURRENT, release

CHART = "deploy/helm/kreservoir/values.schema.json"
SNAPSHOT = "src/kreservoir/snapshot.schema.json"


def declared(version, file):
    schema = json.loads((version.tree / file).read_text())
    return list(subschemas(schema, schema))


@pytest.mark.parametrize(
    ("file", "example"),
    [(CHART, ".settings.start = latest"), (SNAPSHOT, ".records[].withheld")],
    ids=["chart", "snapshot"],
)
def test_a_schema_keeps_its_names_types_and_choices(released, file, example):
    promised = allowed(declared(released, file))
    assert example in promised
    assert not promised - allowed(declared(CURRENT, file))


@pytest.mark.parametrize("file", [CHART, SNAPSHOT], ids=["chart", "snapshot"])
def test_a_schema_keeps_the_limits_and_required_members_of_format_2(file):
    old, new = declared(release(2), file), declared(CURRENT, file)
    paths = dict(old).keys()
    assert demanded(old, paths)
    assert demanded(new, paths) == demanded(old, paths)


def chart_defaults(version):
    """Each line of values.yaml that is not a comment, after the lines that it is nested in."""
    found, path = set(), []
    for line in (version.tree / "deploy/helm/kreservoir/values.yaml").read_text().splitlines():
        if (text := line.strip()) and not text.startswith("#"):
            depth = line.index(text) // 2
            path[depth:] = [text]
            found.add(" ".join(path))
    return found


def test_the_chart_keeps_its_defaults(released):
    promised = chart_defaults(released)
    assert "resources: limits: memory: 640Mi" in promised
    assert not promised - chart_defaults(CURRENT)
