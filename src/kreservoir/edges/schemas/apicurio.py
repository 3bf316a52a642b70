"""The lookups that need Apicurio's own API, because its Confluent-compatible API cannot answer them.

Apicurio 2 and 3 both serve version 2 of that API. Both APIs name a schema by its content id.
"""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

_COMPATIBLE_API = re.compile(r"/apis/ccompat/v\d+")
_Get = Callable[..., Any]
"""Requests a path with an optional query, and returns the parsed JSON."""


def own_api(url: str) -> str | None:
    """Return the URL of Apicurio's own API, or None if `url` is another registry's."""
    return _COMPATIBLE_API.sub("/apis/registry/v2", url) if _COMPATIBLE_API.search(url) else None


def content_id(get: _Get, global_id: int) -> int | None:
    for artifact in get("search/artifacts", {"globalId": global_id})["artifacts"]:
        for version in _versions(get, artifact.get("groupId"), artifact["id"]):
            if version["globalId"] == global_id:
                return int(version["contentId"])
    return None


def references(get: _Get, of_content: int) -> dict[str, int]:
    """Return the content id of each reference, by its name. The compatible API omits a reference's group."""
    return {
        reference["name"]: int(version["contentId"])
        for reference in get(f"ids/contentIds/{of_content}/references")
        for version in _versions(get, reference.get("groupId"), reference["artifactId"])
        if version["version"] == reference["version"]
    }


def _versions(get: _Get, group: str | None, artifact: str) -> Any:
    path = f"groups/{quote(group or 'default', safe='')}/artifacts/{quote(artifact, safe='')}/versions"
    return get(path, {"limit": 10_000})["versions"]
