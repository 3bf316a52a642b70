"""The second step of a round: publish the final snapshots of the windows that have closed.

It runs once the checkpoint has moved. From then on those windows take no more records, and whichever of
them are still in the store are the ones still owed.
"""

from collections.abc import Iterator

from kreservoir.core.formats import state
from kreservoir.core.formats.state import Closing
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.reservoirs import Reservoirs


def close(reservoirs: Reservoirs, closing: Closing) -> Iterator[Chunk]:
    terms, records_topic = reservoirs.terms, reservoirs.plan.names.records
    unswept = terms.demanding and reservoirs.checkpoint.upkeep.swept < terms.revision
    for names in reservoirs.state.names(before=state.reservoir_name(closing.first_open, 0, None)):
        for name in names:
            window, key = state.parse_name(name)
            kept, rows = reservoirs.load(name)
            if unswept and terms.censor.forgets(key):
                reservoirs.erase(key, window, kept, rows)
            else:
                if unswept:
                    reservoirs.comply(kept)
                reservoirs.publish(key, window, kept, closing.coverage, final=True)
                if records_topic:
                    reservoirs.copy_records(records_topic, window, kept)
                reservoirs.remove(key, window, kept, rows)
            if reservoirs.full:
                yield reservoirs.cut()
