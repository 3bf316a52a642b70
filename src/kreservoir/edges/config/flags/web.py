"""The web page and its API."""

import re
from dataclasses import replace

from kreservoir.edges.config import kinds
from kreservoir.edges.config.flag import Flag, Group

_SERVE = ("serve", "demo", "sample")


def _hosts(given: list[str]) -> list[str]:
    names = [name.strip().lower() for entry in given for name in entry.split(",") if name.strip()]
    for name in names:
        if not re.fullmatch(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", name):
            raise ValueError(f"{name!r} is not a host's name without a port, such as samples.example.com")
    return names


def _token(value: object) -> str:
    """It is a secret, so it is not repeated in the message."""
    if not isinstance(value, str) or not re.fullmatch(r"[!-~]+", value.strip()):
        raise ValueError("must be ASCII text without spaces; `openssl rand -hex 24` makes one")
    return value.strip()


class Web(Group):
    title = "Web"

    web = Flag(
        kinds.SWITCH,
        "show the samples on a web page, at --listen or else 127.0.0.1:8080, until Ctrl-C",
        ("demo", "sample"),
        place="option",
    )
    gauge = Flag(
        kinds.several("GAUGE", list),
        "export 'NAME=STAT [SOURCE] [where FILTER]' as the metric kreservoir_estimate",
        ("serve",),
    )
    web_token = Flag(
        replace(kinds.text("TOKEN"), parse=_token),
        "what the page, the API and /metrics ask for",
        _SERVE,
        place="variable",
        secret=True,
    )
    proxy_login = Flag(
        kinds.SWITCH, "a proxy does the login, so listen off loopback without KRESERVOIR_WEB_TOKEN", _SERVE
    )
    allow_host = Flag(
        kinds.several("HOST", _hosts),
        "a name that the page is reached by, besides localhost and addresses; or *.DOMAIN",
        _SERVE,
    )
