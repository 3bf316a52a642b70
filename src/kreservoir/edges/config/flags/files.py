"""The demo's input."""

from typing import Literal

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.flag import Flag, Group

_MARKS: tuple[Literal["point", "comma"], ...] = ("point", "comma")


class Files(Group):
    title = "Traffic"

    file = Flag(
        kinds.path("[FILE]"),
        "a CSV or JSON Lines file, in place of generated traffic",
        ("demo",),
        place="argument",
    )
    encoding = Flag(
        kinds.parsed("NAME", values.encoding),
        "the file's character set, such as cp1252, if it is not Unicode",
        ("demo",),
        place="option",
    )
    decimal = Flag(
        kinds.choice(*_MARKS),
        "the decimal mark of a CSV file, if its numbers leave doubt",
        ("demo",),
        place="option",
    )
    duration = Flag(kinds.PERIOD, "how long to generate traffic", ("demo",), "20s")
