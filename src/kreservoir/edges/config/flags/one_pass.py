"""What `sample` reads."""

from kreservoir.edges.config.flag import Group


class OnePass(Group):
    title = "Input"
