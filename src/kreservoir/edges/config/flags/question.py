"""What is asked of the snapshots."""

from dataclasses import replace
from typing import Literal

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import PRINT
from kreservoir.edges.config.flag import Flag, Group

_ESTIMATE = ("estimate",)
_ORDERS: tuple[Literal["key", "seen"], ...] = ("key", "seen")
_CHOOSE = ("show", "estimate")
_LIST = ("show", "sample")


class Question(Group):
    title = "Question"

    stat = Flag(
        kinds.or_empty(kinds.text("STAT")),
        "count, share, sum, mean, or a percentile such as p99",
        _ESTIMATE,
        place="argument",
    )
    source = Flag(
        replace(kinds.SOURCE, metavar="[SOURCE]"),
        "the number to sum, average or rank",
        _ESTIMATE,
        place="argument",
    )
    key = Flag(kinds.text("KEY"), "only this key", _ESTIMATE, place="option")
    by = Flag(kinds.SOURCE, "a figure for each value of this source", _ESTIMATE, place="option")
    total = Flag(kinds.SWITCH, "one figure over all keys", _ESTIMATE, place="option")
    confidence = Flag(
        kinds.parsed("LEVEL", values.confidence), "of the interval", _ESTIMATE, "0.95", place="option"
    )
    from_file = Flag(
        kinds.path("FILE"),
        "read snapshots that show or sample saved as JSON Lines; - is standard input",
        _ESTIMATE,
        place="option",
        label="--from",
    )


class Selection(Group):
    title = "Selection"

    key = Flag(kinds.text("[KEY]"), "only this key", ("show", "tail"), place="argument")
    where = Flag(kinds.FILTERS, "only the sampled records that match", _CHOOSE, place="option")
    since = Flag(
        kinds.MOMENT, "only windows that end after this time, or 1h for an hour ago", _CHOOSE, place="option"
    )
    until = Flag(kinds.MOMENT, "only windows that start before this time", _CHOOSE, place="option")
    merge = Flag(kinds.SWITCH, "join each key's windows into one exact sample", _CHOOSE, place="option")
    records = Flag(kinds.SWITCH, "one sampled record a line, with its value whole", _LIST, place="option")
    sort = Flag(kinds.choice(*_ORDERS), "seen puts the busiest first", _LIST, "key", place="option")
    limit = Flag(
        kinds.whole("N", 1, 2**53),
        "at most so many snapshots, or records with --records",
        _LIST,
        place="option",
    )
    format = Flag(
        kinds.choice("table", "json", "csv", "parquet"),
        "by default, a table on a terminal and JSON Lines elsewhere",
        PRINT,
    )
    output = Flag(
        kinds.path("FILE"),
        "write there, all or nothing; .csv and .parquet imply their format",
        (*_LIST, "estimate", "demo"),
        aliases=("-o",),
        place="option",
    )
