"""The steps of a round, in the order that makes a crash between any two chunks harmless."""

from collections.abc import Iterator

from msgspec.structs import replace

from kreservoir.core.formats.state import BEFORE_TIME, Progress
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.close import close
from kreservoir.stages.merge.round.fold import Fold
from kreservoir.stages.merge.round.reservoirs import Reservoirs
from kreservoir.stages.merge.round.sweep import Duties, Sweep
from kreservoir.stages.merge.round.terms import TermsCache


def run_round(reservoirs: Reservoirs, progress: Progress, cache: TermsCache) -> Iterator[Chunk]:
    checkpoint, upkeep = reservoirs.checkpoint, reservoirs.checkpoint.upkeep
    if progress.oldest is not None and progress.oldest < upkeep.oldest:
        # The first flush of a new partition, read under orders that were thought to be history.
        upkeep.oldest = upkeep.swept = upkeep.amended = progress.oldest
    reservoirs.terms = terms = cache.get(upkeep.oldest)
    upkeep.revision = terms.revision

    yield from Fold(reservoirs, progress).run()
    checkpoint.progress = progress
    for closing in progress.closings:
        yield reservoirs.cut()
        yield from close(reservoirs, closing)
    checkpoint.progress = replace(progress, closings=(), oldest=None)

    duties = Duties.due(reservoirs.plan, upkeep, progress, terms.revision, reservoirs.now_ms)
    if any(duties):
        yield reservoirs.cut()
        yield from Sweep(reservoirs, duties).run()
    if upkeep.swept == terms.revision:
        has_finals, excused = (
            progress.first_open != BEFORE_TIME,
            terms.revision == reservoirs.plan.excused_revision,
        )
        if excused or not (has_finals and terms.censor.active):
            upkeep.amended = upkeep.swept
        if upkeep.amended == upkeep.swept:
            upkeep.oldest = progress.floor

    reservoirs.chunk.extend(reservoirs.thresholds.writes(terms.censor, swept=duties.comply))
    reservoirs.chunk.last = True
    yield reservoirs.cut()
