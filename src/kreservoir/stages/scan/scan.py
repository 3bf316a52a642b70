"""The scan stage: read the input, and flush what it comes to into the shuffle topic.

A flush and the offsets after it are written in one transaction, so each record is in exactly one flush.
"""

import logging
from itertools import count

from kreservoir.core.log import Partition, Write
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Topic
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.back_pressure import BackPressure
from kreservoir.stages.scan.inputs import NO_ID, Inputs
from kreservoir.stages.scan.intake import Intake
from kreservoir.stages.scan.lag import STALL_S, Lag, require_intact
from kreservoir.stages.scan.scanner import Pending, Scanner
from kreservoir.stages.scan.schedule import Schedule
from kreservoir.stages.stage import Clients, Stage
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_BEHIND_S = 1.0
"""A younger backlog may be only a burst, and no reason to keep merge waiting."""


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
        self._flush_ids = (f"{instance}/{number}".encode() for number in count(1))
        self._inputs = Inputs(plan.topics, plan.names, clients.cluster)
        self._topics: dict[str, Topic] | None = None
        self._schedule = Schedule(plan, self._now())
        self._back_pressure = BackPressure(positions, plan.interval_s, stats)
        self._waiting = Pace(STALL_S)
        self._goal: Goal | None = None
        self._intake: Intake | None = None
        self.behind = False
        """It is working through a backlog."""
        self.waits = True
        """It may wait for records. Not while merge has a use for the time."""
        self._forget()

    def aim(self, goal: Goal) -> None:
        self._goal, self._arrived = goal, False
        if self._intake:
            self._intake.goal = goal

    def finish(self) -> Goal:
        """Commit what has been read, and return how far that is."""
        if self._intake is None:
            return Goal({})
        if self._intake.scanner.moved:
            self._flush(self._intake, self._survey())
        return Goal(self._intake.scanner.reached)

    def _forget(self) -> None:
        if self._intake:
            self._intake.stop()
        self._intake = None
        self._lag = Lag(self._stats)
        self._resume_at: int | None = None
        self._adopted: dict[int, bytes] = {}
        self._announced = self._arrived = False
        self._stats.scan.ready = self._stats.held_back = False

    def _work(self, slice_s: float) -> bool:
        self.behind = False
        if self._intake and self._intake.scanner.policy is not self._positions.policy:
            self._forget()  # All of a flush is read under one policy.
        if self._topics is None or (
            self._intake is None and self._schedule.survey_due(self._now(), news=False)
        ):
            self._survey()
        intake = self._intake or self._resume()
        if intake is None:
            self._stats.scan.ready = not self._topics
            return False
        if not (most_bytes := min(self._clients.writer.allowance(), self._plan.budget.flush_bytes)):
            return False

        self._adopt_thresholds(intake.scanner)
        held_back = self._back_pressure.holds(self._now())
        more = not (self._arrived or held_back) and intake.read(slice_s, most_bytes, waits=self.waits)
        self.behind = more and self._lag.backlog.age_s > _BEHIND_S
        self._flush_if_due(intake, full=intake.scanner.pending_bytes >= most_bytes)
        return more

    def _resume(self) -> Intake | None:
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
        # A replica that says it is ready must have its lag to show.
        self._lag.note(starts, cluster.ends(starts), (), self._now())
        scanner = Scanner(self._plan, self._reading, starts, self._now(), positions.policy)
        self._intake = Intake(scanner, self._clients, self._stats, self._goal)
        self._schedule.note_survey(self._now())
        self._stats.scan.ready = True
        return self._intake

    def _adopt_thresholds(self, scanner: Scanner) -> None:
        """None is safe once keys may expire: merge would not know that this scanner relies on it."""
        positions = self._positions
        if self._adopted != positions.thresholds and not (self._plan.expire_s or "expire" in positions.facts):
            self._adopted = dict(positions.thresholds)
            scanner.adopt(each for shard in self._adopted for each in positions.thresholds_of(shard))

    def _flush_if_due(self, intake: Intake, *, full: bool) -> None:
        scanner, stats, now = intake.scanner, self._stats, self._now()
        urgent = full or (intake.at_goal and not self._arrived)
        news = scanner.moved or not self._announced
        if not (urgent or self._schedule.survey_due(now, news=news)):
            return
        topics = self._survey()
        reached = {each: offset for each, offset in scanner.reached.items() if each.topic in topics}
        ends = self._clients.cluster.ends(reached)
        waiting = stats.held_back or stats.registry_down
        self._lag.note(reached, ends, [] if waiting else list(filter(intake.short, reached)), self._now())
        require_intact(reached, ends)
        scanner.clocks.compare(reached, ends, now)
        backlog_s = self._lag.backlog.age_s if self.behind else 0.0
        if urgent or (not stats.held_back and self._schedule.flush_due(now, news=news, backlog_s=backlog_s)):
            self._flush(intake, topics)

    def _survey(self) -> dict[str, Topic]:
        known_ids = self._positions.topic_ids | self._positions.founding.topic_ids
        topics = self._inputs.survey(known_ids, self._now())
        self._schedule.note_survey(self._now())
        self._stats.connected = True
        if self._topics is None or topics.keys() != self._topics.keys():
            log.info("reading %s", ", ".join(sorted(topics)) or "nothing until a topic matches --topic")
            self._clients.member.subscribe(topics)
            self._stats.track_inputs(topics)
        self._topics = topics
        return topics

    def _flush(self, intake: Intake, topics: dict[str, Topic]) -> None:
        scanner, writer, now = intake.scanner, self._clients.writer, self._now()
        self._arrived = intake.at_goal
        self._schedule.note_flush(now)
        if scanner.reached:
            pending, shuffled_bytes = scanner.pending, 0
            for fragment in scanner.flush(
                next(self._flush_ids),
                {name: topic.partitions for name, topic in topics.items()},
                {each: self._plan.bounded and intake.short(each) for each in scanner.reached},
                now,
                end_of_time=self._arrived and self._goal is not None and self._goal.end_of_time,
            ):
                writer.send([fragment])
                shuffled_bytes += len(fragment.value or b"")
            writer.send(self._position_writes(pending, scanner.reached, topics))
            # The client retries a deleted topic's offsets until we give up. Without any, there is no fence.
            alive = {each: offset for each, offset in scanner.reached.items() if each.topic in topics}
            self._commit([], alive or scanner.reached)
            self._back_pressure.note_flush(scanner.reached, now)
            self._count(pending, shuffled_bytes)
        self._announced = True

    def _position_writes(
        self, pending: Pending, reached: dict[Partition, int], topics: dict[str, Topic]
    ) -> list[Write]:
        positions = self._positions
        moved = {
            at: offset
            for at, offset in reached.items()
            if offset != pending.starts[at] or not self._announced
        }
        writes = [positions.write_next(partition, offset) for partition, offset in moved.items()]
        for name, topic in topics.items():
            # Brokers without topic ids gain them in an upgrade.
            if (known := positions.topic_ids.get(name)) in (None, NO_ID) and known != topic.id:
                writes.append(positions.write_topic_id(name, topic.id))
        if pending.counted and "counted" not in positions.facts:
            writes.append(positions.write_fact("counted"))
        if self._plan.expire_s and "expire" not in positions.facts:
            writes.append(positions.write_fact("expire"))
        return writes

    def _count(self, pending: Pending, shuffled_bytes: int) -> None:
        stats = self._stats
        stats.shuffled_bytes += shuffled_bytes
        stats.consumed.update(pending.consumed)
        stats.skipped.update(pending.skipped)
        stats.unreadable.update(pending.unreadable)
        for topic, _, start, stop in pending.gaps:
            stats.lost[topic] += stop - start
