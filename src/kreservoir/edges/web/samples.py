"""What the server answers from: the samplers that it serves, each with its index and its status."""

import threading
import time
from dataclasses import dataclass, field

from kreservoir.core.sampler import Definition
from kreservoir.edges.store.snapshot_index import SnapshotIndex, Totals
from kreservoir.edges.text.terminal import closest_name, some_names
from kreservoir.edges.web.limits import RequestRefused

_NO_TOTALS = "", 0.0, Totals(0, 0)


@dataclass(slots=True)
class ServedSamples:
    """One sampler. The thread that reads Kafka writes these fields, and the request threads read them."""

    index: SnapshotIndex
    loading: bool = False
    definition: Definition | None = None
    output_topic: str | None = None
    progress: float | None = None
    messages: int = 0
    """How many messages of the output topic were read while loading, those of other samplers included."""
    problem: str | None = None
    """Why no new snapshot can arrive, and the remedy."""
    _totals: tuple[str, float, Totals] = field(init=False, default=_NO_TOTALS)
    _totals_lock: threading.Lock = field(init=False, default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.index.build_key_table()

    @property
    def name(self) -> str | None:
        """Without --name, a sampler's name is unknown until its first snapshot arrives."""
        return self.index.sampler

    @property
    def version(self) -> str:
        """A string that changes whenever an answer might change."""
        return f"{id(self.index):x}-{self.index.changes}-{self.loading:d}"

    def totals(self) -> Totals:
        """Return cached totals. Summing a million keys is slow, so it gets at most 5% of the time."""
        with self._totals_lock:
            version, keep_until, totals = self._totals
            if version != self.version and time.monotonic() >= keep_until:
                started = time.thread_time()
                version, totals = self.version, self.index.totals()
                self._totals = version, time.monotonic() + 20 * (time.thread_time() - started), totals
            return totals

    def show(self, index: SnapshotIndex, *, loading: bool) -> None:
        if index is not self.index or loading != self.loading:
            with self._totals_lock:
                self.index, self.loading, self._totals = index, loading, _NO_TOTALS


@dataclass(slots=True)
class ServedSamplers:
    """The thread that reads Kafka replaces `samplers` as a whole, so a request can go through it safely."""

    samplers: list[ServedSamples]
    is_list: bool = False
    """Whether a deployment or several names are served, even if that comes to only one sampler."""

    def choose(self, name: str | None) -> ServedSamples:
        """Return the sampler that a request names, or the only one. Otherwise raise `RequestRefused`."""
        samplers = self.samplers
        if name is None and len(samplers) == 1:
            return samplers[0]
        by_name = {each.name: each for each in samplers if each.name}
        if name in by_name:
            return by_name[name]
        served = f"This server has {some_names(by_name) or 'no samplers'}"
        served += (
            ", and is still loading." if any(each.loading and not each.problem for each in samplers) else "."
        )
        if name is None:
            raise RequestRefused(f"name a sampler in the parameter `sampler`. {served}", "sampler")
        # The deployment's name is left out of the comparison, because it would make all names look alike.
        short_names = {each.rpartition("/")[2]: each for each in by_name}
        meant = closest_name(name.rpartition("/")[2], short_names)
        hint = f"; did you mean {short_names[meant]}?" if meant else "."
        raise RequestRefused(f"the sampler {name[:100]!r} is not served{hint} {served}", "sampler", 404)
