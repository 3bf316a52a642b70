"""The busiest keys of a shard, for `--top-keys`, in bounded memory."""

from collections import Counter
from heapq import nlargest
from operator import itemgetter

from kreservoir.core.log import Key


class TopKeys:
    """Counts only rise, and each is noted whenever it does, so one that was dropped is not among them now."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._seen: dict[tuple[Key, int | None], int] = {}

    def note(self, key: Key, window: int | None, seen: int) -> None:
        if self._count:
            self._seen[key, window] = seen
            # The slack is for keys with several open windows.
            if len(self._seen) > 16 * self._count:
                self._seen = dict(nlargest(8 * self._count, self._seen.items(), key=itemgetter(1)))

    def drop(self, key: Key, window: int | None) -> None:
        self._seen.pop((key, window), None)

    def counts(self) -> Counter[Key]:
        """Each key's count in its fullest open window."""
        counts: Counter[Key] = Counter()
        for (key, _), seen in self._seen.items():
            counts[key] = max(counts[key], seen)
        return counts
