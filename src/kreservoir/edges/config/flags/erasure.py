"""Getting personal data out of the sample again."""

from kreservoir.edges.config import kinds
from kreservoir.edges.config.commands import CONSUME
from kreservoir.edges.config.flag import Flag, Group


class Erasure(Group):
    title = "Erasure"

    erase_within = Flag(
        kinds.PERIOD,
        "how long a superseded or erased record may still be readable",
        (*CONSUME, "reset"),
        "24h",
    )
