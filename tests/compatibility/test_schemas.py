"""The chart's values and the snapshot's fields, as their JSON Schemas declare them."""

import json

import pytest

from tests.support.release import CURRENT

CHART = "deploy/helm/kreservoir/values.schema.json"
SNAPSHOT = "src/kreservoir/snapshot.schema.json"


def allowed(schema, root, path=""):
    """Each path that the schema names, alone and with each type and each choice that it may have."""
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from allowed(target, root, path)
    yield path
    types = schema.get("type", [])
    yield from (f"{path}: {each}" for each in ([types] if isinstance(types, str) else types))
    yield from (f"{path} = {each}" for each in schema.get("enum", []))
    for alternative in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from allowed(alternative, root, path)
    for name, member in schema.get("properties", {}).items():
        yield from allowed(member, root, f"{path}.{name}")
    yield from allowed(schema.get("items"), root, f"{path}[]")
    yield from allowed(schema.get("additionalProperties"), root, f"{path}.*")


def declared(version, file):
    schema = json.loads((version.tree / file).read_text())
    return set(allowed(schema, schema))


@pytest.mark.parametrize(
    ("file", "example"),
    [(CHART, ".settings.start = latest"), (SNAPSHOT, ".records[].withheld")],
    ids=["chart", "snapshot"],
)
def test_a_schema_keeps_its_names_types_and_choices(released, file, example):
    promised = declared(released, file)
    assert example in promised
    assert not promised - declared(CURRENT, file)
