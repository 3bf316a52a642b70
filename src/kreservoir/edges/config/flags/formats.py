"""How keys, values and times are spelled in the input."""

from kreservoir.edges.config import kinds
from kreservoir.edges.config.commands import SAMPLE
from kreservoir.edges.config.flag import Flag, Group


def _time_format(text: str) -> str:
    from kreservoir.core.fields.times import checked_format

    return checked_format(text)


class Formats(Group):
    title = "Formats (fixed for a name)"

    key_format = Flag(
        kinds.choice("auto", "text", "long", "int", "uuid", "bytes", "schema", metavar="FORMAT"),
        "auto, text, long, int, uuid, bytes or schema",
        SAMPLE,
        "auto",
    )
    value_format = Flag(
        kinds.choice("auto", "json", "text", "bytes", "schema", metavar="FORMAT"),
        "auto, json, text, bytes or schema",
        SAMPLE,
        "auto",
    )
    time_format = Flag(
        kinds.parsed("FORMAT", _time_format),
        "of --time-by: a strptime pattern, s, ms, us, ns, excel or ticks",
        SAMPLE,
    )
