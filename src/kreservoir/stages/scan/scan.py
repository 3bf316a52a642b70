"""The scan stage: read the input, and flush what it comes to into the shuffle topic.

A flush and the offsets after it are written in one transaction, so each record is in exactly one flush.
"""

import logging
from collections import deque

from kreservoir.core.errors import CorruptState, TryAgain
from kreservoir.core.log import Batch, Partition
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Topic
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.backlog import Backlog
from kreservoir.stages.scan.inputs import Inputs
from kreservoir.stages.scan.scanner import Scanner
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_BATCH = 2000
"""Large enough to share the cost of each array call, and small enough to stay in a core's own cache."""
_FULL = _BATCH // 2
"""A batch larger than this is a sign that more records are waiting."""
_BATCH_WAIT_S = 0.05
_FLUSH_S = 0.4
"""Keeps the delay from record to snapshot close to the interval."""
_BACKLOG_S = 3.0
_BACKLOG_FLUSH_S = 5.0
"""With a backlog as old as `_BACKLOG_S`, the delay is long anyway, and fewer flushes catch up sooner."""
_QUIET_S = 2.0
_PATIENCE_S = 60.0
"""Scan waits when a flush is still unpublished this long after its interval."""


class Scan(Stage):
    def __init__(
        self,
        plan: Plan,
        clients: Clients,
        positions: Positions,
        reading: BatchReader,
        stats: Stats,
        instance: str,
    ) -> None:
        super().__init__("scan", clients, stats.scan)
        self._plan = plan
        self._positions = positions
        self._reading = reading
        self._stats = stats
        self._instance = instance
        self._inputs = Inputs(plan.topics, plan.names, clients.cluster)
        self._topics: dict[str, Topic] | None = None
        self._flushes = 0
        self._unpublished: deque[tuple[float, Goal]] = deque()
        self._survey = Pace(min(_QUIET_S, plan.interval_s))
        self._prompt_survey = Pace(min(_FLUSH_S, plan.interval_s / 4))
        self._backlog_flush = Pace(min(_BACKLOG_FLUSH_S, plan.interval_s / 2), self._now())
        self._heartbeat = Pace(plan.interval_s)
        self._retry = Pace(1.0)
        self._waiting = Pace(_PATIENCE_S)
        self._goal: Goal | None = None
        self._scanner: Scanner | None = None
        self.behind = False
        """It is working through a backlog."""
        self._forget()

    def aim(self, goal: Goal) -> None:
        self._goal = goal
        self._arrived = False

    def finish(self) -> Goal:
        """Commit what has been read, and return how far that is."""
        if self._scanner is None:
            return Goal({})
        if self._scanner.moved:
            self._flush(self._scanner, self._look_around())
        return Goal(self._scanner.reached)

    def _forget(self) -> None:
        if self._scanner:
            self._clients.reader.stop(self._scanner.reached)
        self._scanner = None
        self._backlog = Backlog()
        self._resume_at: int | None = None
        self._refused: Batch | None = None
        self._announced = self._arrived = False
        self._stats.scan.ready = self._stats.held_back = False
        self._stats.lag = {}

    def _work(self, slice_s: float) -> bool:
        self.behind = False
        if self._topics is None or (self._scanner is None and self._survey.due(self._now())):
            self._look_around()
        scanner = self._scanner or self._resume()
        if scanner is None:
            self._stats.scan.ready = not self._topics
            return False

        deadline = self._now() + slice_s
        taken = 0
        if not (self._arrived or self._held_back() or scanner.full):
            while (taken := self._read(scanner)) > _FULL and not scanner.full and self._now() < deadline:
                pass
        self.behind = taken > 0 and self._backlog.age_s > 0
        self._flush_if_due(scanner)
        return taken > 0

    def _resume(self) -> Scanner | None:
        """Start where the last committed flush ended, once that is known for certain."""
        if self._assignment is None:
            return None
        cluster, positions = self._clients.cluster, self._positions
        if self._resume_at is None:
            # Not the last stable offset: the previous owner's last transaction may yet commit.
            self._resume_at = cluster.ends([positions.partition])[positions.partition]
            self._waiting.last = self._now()
        if positions.reached < self._resume_at:
            if self._waiting.take(self._now()):
                log.warning("scan waits: %s", positions.stall)
            return None
        partitions = self._assignment.partitions
        starts = cluster.starts([each for each in partitions if each not in positions.next])
        starts |= {each: positions.next[each] for each in partitions if each in positions.next}
        self._measure_lag(starts)  # A replica that says it is ready must have its lag to show.
        self._clients.reader.start(starts)
        self._scanner = Scanner(self._plan, self._reading, starts, self._now())
        self._prompt_survey.last = self._now()
        self._stats.scan.ready = True
        return self._scanner

    def _read(self, scanner: Scanner) -> int:
        """Take one batch. Returns its number of records, or 0 if there is no use in reading on."""
        if self._refused is None:
            self._refused = self._clients.reader.read(_BATCH, _BATCH_WAIT_S)
        elif not self._retry.take(self._now()):
            return 0
        batch = self._refused
        # Deleted input lies after the batch, but asking how much there is may fail. So ask first.
        starts = self._clients.cluster.starts(batch.out_of_range)
        if self._goal:
            batch = batch.before({each: self._stop(scanner, each) for each in batch.reached()})
        try:
            scanner.take(batch, self._now())
        except TryAgain as error:
            if not self._stats.registry_down:
                log.warning("scan waits for the schema registry: %s", error)
            self._stats.registry_down = True
            return 0
        self._refused, self._stats.registry_down = None, False
        for partition, start in starts.items():
            self._skip_deleted(scanner, partition, start)
        if self._goal:
            self._clients.reader.stop([each for each in batch.reached() if not self._short(scanner, each)])
        return 0 if self._at_goal(scanner) else len(batch.records)

    def _skip_deleted(self, scanner: Scanner, partition: Partition, start: int) -> None:
        offset = scanner.reached[partition]
        if offset < start:
            log.warning("offsets %d to %d of %s were deleted before they were read", offset, start, partition)
            scanner.lose(partition, start)
        self._clients.reader.start({partition: scanner.reached[partition]})

    def _stop(self, scanner: Scanner, partition: Partition) -> int:
        return max(scanner.reached[partition], self._goal.ends.get(partition, 0) if self._goal else 0)

    def _short(self, scanner: Scanner, partition: Partition) -> bool:
        """Whether the partition has yet to reach the end of a bounded run."""
        return self._goal is None or scanner.reached[partition] < self._goal.ends.get(partition, 0)

    def _at_goal(self, scanner: Scanner) -> bool:
        return self._goal is not None and not any(self._short(scanner, each) for each in scanner.reached)

    def _held_back(self) -> bool:
        unpublished = self._unpublished
        overdue = self._now() - self._plan.interval_s - _PATIENCE_S
        while unpublished and unpublished[0][0] < overdue:
            if not self._positions.published(unpublished[0][1], self._plan.definition.shards):
                if not self._stats.held_back:
                    log.warning("scan waits for merge to catch up")
                self._stats.held_back = True
                return True
            unpublished.popleft()
        self._stats.held_back = False
        return False

    def _flush_if_due(self, scanner: Scanner) -> None:
        now = self._now()
        urgent = scanner.full or (not self._arrived and self._at_goal(scanner))
        news = scanner.moved or not self._announced
        if not (urgent or self._survey.due(now) or (news and self._prompt_survey.due(now))):
            return
        topics = self._look_around()
        reached = {each: offset for each, offset in scanner.reached.items() if each.topic in topics}
        ends = self._measure_lag(reached)
        _require_intact(reached, ends)
        scanner.clocks.compare(reached, ends, now)
        if self._stats.held_back and not urgent:
            return
        if news and self.behind and self._backlog.age_s > _BACKLOG_S:
            news = self._backlog_flush.due(now)
        if urgent or news or (self._plan.definition.windows and self._heartbeat.due(now)):
            self._flush(scanner, topics)

    def _look_around(self) -> dict[str, Topic]:
        known_ids = self._positions.topic_ids | self._positions.founding.topic_ids
        topics = self._inputs.survey(known_ids, self._now())
        self._survey.last = self._prompt_survey.last = self._now()
        self._stats.connected = True
        if self._topics is None or topics.keys() != self._topics.keys():
            log.info("reading %s", ", ".join(sorted(topics)) or "nothing until a topic matches --topic")
            self._clients.member.subscribe(topics)
            self._stats.consumed.update(dict.fromkeys(topics, 0))
            self._stats.lost.update(dict.fromkeys(topics, 0))
        self._topics = topics
        return topics

    def _measure_lag(self, reached: dict[Partition, int]) -> dict[Partition, int]:
        """Returns where the partitions end."""
        ends = self._clients.cluster.ends(reached)
        lags = self._stats.lag = {each: max(0, ends[each] - offset) for each, offset in reached.items()}
        self._backlog.note(sum(reached.values()), sum(lags.values()), self._now())
        return ends

    def _flush(self, scanner: Scanner, topics: dict[str, Topic]) -> None:
        positions, stats, pending = self._positions, self._stats, scanner.pending
        self._arrived = self._at_goal(scanner)
        self._backlog_flush.last = self._heartbeat.last = now = self._now()
        if not scanner.reached:
            self._announced = True
            return
        self._flushes += 1
        shuffled_bytes = 0
        for fragments in scanner.flush(
            f"{self._instance}/{self._flushes}".encode(),
            {name: topic.partitions for name, topic in topics.items()},
            {each: self._plan.bounded and self._short(scanner, each) for each in scanner.reached},
            end_of_time=self._arrived and self._goal is not None and self._goal.end_of_time,
        ):
            self._clients.writer.send(fragments)
            shuffled_bytes += sum(len(fragment.value or b"") for fragment in fragments)
        self._clients.writer.send(
            [
                positions.write_next(partition, offset)
                for partition, offset in scanner.reached.items()
                if offset != pending.starts[partition] or not self._announced
            ]
            + [
                positions.write_topic_id(name, topics[name].id)
                for name in topics
                if name not in positions.topic_ids
            ]
        )
        self._commit([], scanner.reached)

        self._announced = True
        if not self._unpublished or now - self._unpublished[-1][0] > self._plan.interval_s / 4:
            self._unpublished.append((now, Goal(dict(scanner.reached))))
        stats.shuffled_bytes += shuffled_bytes
        stats.consumed.update(pending.consumed)
        stats.skipped.update(pending.skipped)
        for topic, _, start, stop in pending.gaps:
            stats.lost[topic] += stop - start


def _require_intact(reached: dict[Partition, int], ends: dict[Partition, int]) -> None:
    for partition, offset in reached.items():
        if ends[partition] < offset:
            raise CorruptState(
                f"{partition} ends at offset {ends[partition]}, but was already read up to {offset}: "
                "the brokers lost records"
            )
