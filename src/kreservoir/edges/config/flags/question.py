"""What is asked of the snapshots."""

from dataclasses import replace

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import PRINT
from kreservoir.edges.config.flag import Flag, Group

_ESTIMATE = ("estimate",)


class Question(Group):
    title = "Question"

    stat = Flag(
        kinds.or_empty(kinds.text("STAT")),
        "count, sum, mean, or a percentile such as p99",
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
    where = Flag(kinds.FILTERS, "only the sampled records that match", _ESTIMATE, place="option")
    total = Flag(kinds.SWITCH, "one figure over all keys", _ESTIMATE, place="option")
    confidence = Flag(
        kinds.parsed("LEVEL", values.confidence), "of the interval", _ESTIMATE, "0.95", place="option"
    )


class Selection(Group):
    title = "Selection"

    key = Flag(kinds.text("[KEY]"), "only this key", ("show", "tail"), place="argument")
    format = Flag(
        kinds.choice("table", "json", "csv"),
        "by default, a table on a terminal and JSON Lines elsewhere",
        PRINT,
    )
