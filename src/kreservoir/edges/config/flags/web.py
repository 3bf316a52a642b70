"""The web page and its API."""

from kreservoir.edges.config.flag import Group


class Web(Group):
    title = "Web"
