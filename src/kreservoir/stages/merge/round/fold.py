"""The first step of a round: fold the inbox into the reservoirs, and publish those that are due."""

from collections.abc import Iterator
from itertools import islice

from kreservoir.core.formats import state
from kreservoir.core.formats.candidate import Packed
from kreservoir.core.formats.flush import BUCKETS, bucket_of
from kreservoir.core.formats.state import Kept, Progress, Rows
from kreservoir.core.log import Key
from kreservoir.stages.merge.bucket import BucketTallies, Stretch
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.reservoirs import Reservoirs

_PAGE = 128
_NOTABLE_SHARE = 0.1
"""With `--refresh`, a sample of which so much is new does not wait."""


class Fold:
    def __init__(self, reservoirs: Reservoirs, progress: Progress) -> None:
        """The checkpoint must still be where the round begins, and `progress` is where it ends."""
        self._reservoirs = reservoirs
        self._progress = progress
        self._plan, self._terms = reservoirs.plan, reservoirs.terms
        self._checkpoint = checkpoint = reservoirs.checkpoint
        self._upkeep = upkeep = checkpoint.upkeep
        self._starts = checkpoint.progress.coverage.ends
        self._worth_bytes = self._plan.budget.bucket_bytes // BUCKETS
        """Buckets smaller than this are folded together, to share the cost of each array call."""
        self._outdated = self._terms.demanding and min(upkeep.swept, upkeep.oldest) < self._terms.revision
        """What is stored, or what arrives, may be from an earlier revision of the policy."""

    def run(self) -> Iterator[Chunk]:
        posted: list[tuple[int, int, bytes]] = []
        posted_bytes = 0
        for bucket in range(BUCKETS):
            first = len(posted)
            posted += self._reservoirs.state.store.collect(bucket, self._progress.through)
            posted_bytes += sum(len(tallies) for _, _, tallies in posted[first:])
            if posted and (posted_bytes >= self._worth_bytes or bucket == BUCKETS - 1):
                tallies = BucketTallies(posted, self._plan.definition.windows)
                posted, posted_bytes = [], 0  # Or they would be in memory twice during the fold.
                yield from self._fold(tallies)

    def _fold(self, tallies: BucketTallies) -> Iterator[Chunk]:
        reservoirs, checkpoint = self._reservoirs, self._checkpoint
        for key, window, stretches, name, is_stored in self._named(tallies):
            kept, rows = reservoirs.load(name) if is_stored else (Kept(), [])
            held = len(kept.candidates)
            if not (gained := tallies.add_to(kept, stretches)):
                continue
            if self._outdated and self._terms.censor.forgets(key):  # The sweep erases what is stored of it.
                reservoirs.chunk.counts["forgotten"] += gained
                continue
            if not rows:
                self._begin(key, kept)
            kept.through, kept.heard_at = self._progress.through, self._progress.last_at
            checkpoint.seen += gained
            reservoirs.top_keys.note(key, window, kept.seen)
            self._save(name, key, window, kept, rows, self._admit(key, window, kept, held))
            if reservoirs.full:
                yield reservoirs.cut()
        reservoirs.chunk.counts["late"] += tallies.late

    def _named(self, tallies: BucketTallies) -> Iterator[tuple[Key, int | None, list[Stretch], bytes, bool]]:
        """With each one's name, and whether the store has it, which is asked a page at a time."""
        remaining, shards = tallies.reservoirs(), self._plan.definition.shards
        while page := list(islice(remaining, _PAGE)):
            names = [state.reservoir_name(window, bucket_of(key, shards), key) for key, window, _ in page]
            yield from zip(*zip(*page, strict=True), names, self._reservoirs.state.stored(names), strict=True)

    def _begin(self, key: Key, kept: Kept) -> None:
        self._checkpoint.reservoirs += 1
        kept.size = self._terms.size
        if self._upkeep.has_expired or self._terms.returned.forgets(key):
            kept.since = self._starts

    def _admit(self, key: Key, window: int | None, kept: Kept, held: int) -> list[Packed]:
        """Keep the k + 1 smallest candidates, and return those of them that have just arrived."""
        candidates, size = kept.candidates, self._terms.size
        arrived = candidates[held:]
        candidates.sort()
        if len(candidates) <= size:
            return arrived
        del candidates[size + 1 :]
        self._reservoirs.thresholds.note(key, window, kept, len(arrived))
        return [each for each in arrived if each <= candidates[-1]] if held else candidates

    def _save(
        self, name: bytes, key: Key, window: int | None, kept: Kept, rows: Rows, newcomers: list[Packed]
    ) -> None:
        reservoirs, progress, upkeep = self._reservoirs, self._progress, self._upkeep
        if self._outdated:
            reservoirs.comply(kept)
        kept.unpublished += len(newcomers)
        if window is not None and window < progress.first_open:
            pass  # Its final snapshot is about to follow.
        elif self._is_due(kept):
            reservoirs.publish(key, window, kept, progress.coverage, final=False)
        else:
            kept.owed = True
            if not upkeep.owed_since:
                upkeep.owed_since, upkeep.settled = reservoirs.now_ms, self._starts

        if self._outdated or not rows:
            reservoirs.state.rewrite(name, rows, kept)
        else:
            reservoirs.state.update(name, rows, kept, newcomers)
            if kept.additions and not upkeep.displaced_since:
                upkeep.displaced_since = reservoirs.now_ms

    def _is_due(self, kept: Kept) -> bool:
        if self._outdated and kept.sequence:
            return True
        if self._plan.final_only:
            return False
        return (
            self._plan.refresh_s is None
            or not kept.sequence
            or kept.unpublished >= _NOTABLE_SHARE * min(kept.seen, self._terms.size)
        )
