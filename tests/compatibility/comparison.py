"""Documents as sets of facts, so that `released - current` is what the current code has lost."""

import json
from concurrent.futures import ThreadPoolExecutor

from prometheus_client.parser import text_string_to_metric_families

PROSE = {"advice", "detail", "difference", "error", "message", "problem"}
"""These members hold sentences for people, which may be reworded."""

_LIMITS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minLength", "maxLength")
_LIMITS += ("minItems", "maxItems", "pattern", "const")


def in_parallel(function, *arguments):
    """Like `map`. A process here spends most of its time waiting for the broker."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(function, *arguments))


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def leaves(value, varying=(), path=()):
    """Every scalar and empty container of a JSON value, after the names and indexes that lead to it.

    For prose, and for the members named in `varying`, it gives only the type.
    """
    if path and (path[-1] in varying or (path[-1] in PROSE and isinstance(value, str))):
        return {(*path, type(value).__name__)}
    if not value or not isinstance(value, dict | list):
        return {(*path, json.dumps(value))}
    members = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for name, member in members for leaf in leaves(member, varying, (*path, name))}


def series(text):
    """The value of each Prometheus series, by its name, its type and its labels."""
    return {
        (each.name, family.type, *(f"{name}={value}" for name, value in sorted(each.labels.items()))): (
            each.value
        )
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }


def subschemas(schema, root, path=""):
    """Each part of a JSON Schema with the path that it describes. The names of definitions do not show."""
    if not isinstance(schema, dict):
        return
    yield path, schema
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from subschemas(target, root, path)
    for alternative in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from subschemas(alternative, root, path)
    for name, member in schema.get("properties", {}).items():
        yield from subschemas(member, root, f"{path}.{name}")
    yield from subschemas(schema.get("items"), root, f"{path}[]")
    yield from subschemas(schema.get("additionalProperties"), root, f"{path}.*")


def allowed(parts):
    """Each path of these subschemas, alone and with each of its types, its choices and its default."""
    found = set()
    for path, schema in parts:
        types = schema.get("type", [])
        found.add(path)
        found.update(f"{path}: {each}" for each in ([types] if isinstance(types, str) else types))
        found.update(f"{path} = {each}" for each in schema.get("enum", []))
        if "default" in schema:
            found.add(f"{path} defaults to {schema['default']}")
    return found


def demanded(parts, paths):
    """The limits and the required members that these subschemas set on any of the `paths`."""
    found = set()
    for path, schema in parts:
        if path in paths:
            found.update(f"{path}: {limit} {schema[limit]}" for limit in _LIMITS if limit in schema)
            found.update(f"{path}.{name} is required" for name in schema.get("required", []))
    return found
