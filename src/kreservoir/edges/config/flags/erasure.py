"""Getting personal data out of the sample again."""

from kreservoir.edges.config import kinds
from kreservoir.edges.config.commands import CONSUME
from kreservoir.edges.config.flag import Flag, Group

_FORGET = ("forget",)


class Erasure(Group):
    title = "Erasure"

    erase_within = Flag(
        kinds.PERIOD,
        "how long a superseded or erased record may still be readable",
        (*CONSUME, "reset"),
        "24h",
    )
    expire = Flag(kinds.PERIOD, "drop a key that has had no record for this long", CONSUME)
    condition = Flag(
        kinds.text("[SOURCE=VALUE]"),
        "withhold every record that holds this value",
        _FORGET,
        place="argument",
        secret=True,
    )
    key = Flag(
        kinds.text("KEY"),
        "erase this key's reservoirs, and skip its records",
        _FORGET,
        place="option",
        secret=True,
    )
    list = Flag(kinds.SWITCH, "print the standing orders", _FORGET, place="option")
    lift = Flag(
        kinds.text("ID"),
        "end the order that --list calls so; what it has erased stays erased",
        _FORGET,
        place="option",
    )
