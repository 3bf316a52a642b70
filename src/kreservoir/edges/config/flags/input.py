"""What `sample` and `demo` read."""

from pathlib import Path
from typing import Literal

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.flag import Flag, Group, Kind

_MARKS: tuple[Literal["point", "comma"], ...] = ("point", "comma")
_FORMATS = ("auto", "csv", "jsonl", "json", "text")
_READ_FILES = ("demo", "sample")
_SAMPLE = ("sample",)
_FILES: Kind[list[Path], list[Path]] = Kind(
    "[FILE...]", lambda given: list(map(values.path, values.several(given))), [], kinds.WORD, repeatable=True
)


class Input(Group):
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
    file = Flag(
        kinds.path("[FILE]"),
        "a CSV, JSON or log file, in place of generated traffic",
        ("demo",),
        place="argument",
    )
    encoding = Flag(
        kinds.parsed("NAME", values.encoding),
        "the file's character set, such as cp1252, if it is not Unicode",
        _READ_FILES,
        place="option",
    )
    decimal = Flag(
        kinds.choice(*_MARKS),
        "the decimal mark of a CSV file, if its numbers leave doubt",
        _READ_FILES,
        place="option",
    )
    file_format = Flag(
        kinds.choice(*_FORMATS, metavar="FORMAT"),
        "auto, csv, jsonl, json (an array) or text (a record a line)",
        _READ_FILES,
        "auto",
        place="option",
    )
    duration = Flag(kinds.PERIOD, "how long to generate traffic", ("demo",), "20s")
