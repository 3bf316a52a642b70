"""What `sample` reads."""

from pathlib import Path

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.flag import Flag, Group, Kind

_SAMPLE = ("sample",)
_FILES: Kind[list[Path], list[Path]] = Kind(
    "[FILE...]", lambda given: list(map(values.path, values.several(given))), [], kinds.WORD, repeatable=True
)


class OnePass(Group):
    title = "Input"

    files = Flag(
        _FILES,
        "CSV, JSON or logs, in place of a topic; - is standard input",
        _SAMPLE,
        place="argument",
        label="FILE",
    )
    since = Flag(kinds.MOMENT, "only the records stamped at this time or later", _SAMPLE, place="option")
    until = Flag(kinds.MOMENT, "only the records stamped before this time", _SAMPLE, place="option")
