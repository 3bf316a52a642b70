"""The faults that a simulation injects. No fault excuses a wrong snapshot, or an exit."""

from functools import partial

from tests.simulation.process import LOOSE_ENDS, NETWORK_POINTS, POINTS, Killed

_COMMIT = ("writer.produce", "writer.fence", "writer.end", "writer.ended", "store.commit")


class Faults:
    def __init__(self, sampler, *, erasing=False, changes_topics=True):
        self._sampler = sampler
        self._broker = sampler.broker
        self._world = sampler.world
        self._random = sampler.world.random
        self._backups = {}
        self._gaps = 0
        self._erasing = erasing
        self._changes_topics = changes_topics
        self._deletions = 0
        self._has_wrong_clocks = self._loses_offsets = False
        self.calm_at = 0.0
        """When the last fault that ends by itself has ended."""
        sampler.tamper, sampler.prepare = self._tamper, self._prepare

    def strike(self):
        weights = {
            self._crash: 8,
            self._freeze: 6,
            self._lose_a_request: 5,
            self._strike_as_a_window_closes: 3 if self._sampler.plan.definition.windows else 0,
            self._strike_as_something_is_erased: 8 if self._erasing else 0,
            self._crash_halfway: 3,
            self._stop: 2,
            self._scale_up: 1.5,
            self._cut_off: 2,
            self._stall_a_partition: 1,
            self._compact: 3,
            self._add_input: 0 if self._sampler.plan.process.bounded else 1.5,
            self._delete_input: 2,
            self._set_a_clock_wrong: 3,
            self._lose_delivered_offsets: 1,
            self._recreate_a_topic: 2.5 if self._changes_topics else 0,
            self._spoil_a_topic: 2 if self._changes_topics else 0,
        }
        self._random.choices(list(weights), list(weights.values()))[0]()

    def cease(self):
        self._sampler.ambushes.clear()

    @property
    def healthy_topics(self):
        spoiled = self._broker.refused | {topic for topic, _ in self._broker.leaderless}
        return {log.partition.topic for log in self._sampler.inputs} - spoiled

    def heal_topics(self):
        self._broker.refused.clear()
        self._broker.unwritable.clear()
        self._broker.leaderless.clear()

    def _lasts(self, seconds):
        self.calm_at = max(self.calm_at, self._world.now + seconds)

    # Faults that wait at a point for the next process to come by

    def _crash(self):
        self._sampler.ambushes[self._point(POINTS)] = self._kill

    def _freeze(self):
        self._sampler.ambushes[self._point(POINTS)] = self._suspend

    def _lose_a_request(self):
        self._sampler.ambushes[self._point(NETWORK_POINTS)] = self._lose

    def _strike_as_a_window_closes(self):
        self._strike_in_the_commit("closing", "a window closed")

    def _strike_as_something_is_erased(self):
        self._strike_in_the_commit("erasing", "something was erased")

    def _strike_in_the_commit(self, point, occasion):
        def arm(process, _):
            self._world.note(f"a fault struck as {occasion}", process.name)
            fault = self._random.choice([self._kill, self._kill, self._suspend])
            self._sampler.ambushes[self._random.choice(_COMMIT)] = fault

        self._sampler.ambushes[point] = arm

    def _crash_halfway(self):
        for case in self._random.sample(list(LOOSE_ENDS), 2):
            self._sampler.ambushes[case] = self._kill

    def _point(self, points):
        if self._world.chance(0.4):
            points = [each for each in points if each in _COMMIT]
        return self._random.choice(points)

    def _kill(self, process, point):
        self._world.note(f"a crash {point}" if point in LOOSE_ENDS else f"a crash at {point}", process.name)
        raise Killed

    def _suspend(self, process, point):
        seconds = self._broker.session_s * self._random.uniform(0.3, 4)
        self._world.note("a freeze", f"{process.name} at {point} for {seconds:.1f} s")
        self._lasts(seconds)
        process.freeze(seconds)
        self._world.note("a thaw", process.name)

    def _lose(self, process, point):
        self._world.note("a lost request", f"{process.name} at {point}")
        return False

    # Faults that happen at once

    def _stop(self):
        for process in self._some_processes(1):
            self._world.note("a replica was told to stop", process.name)
            process.stopping = True

    def _scale_up(self):
        if len(self._sampler.running) < 4:
            self._sampler.add_replica()

    def _cut_off(self):
        seconds = self._broker.session_s * self._random.uniform(0.2, 3)
        for process in self._some_processes(self._random.choice([1, 4])):
            self._world.note("an outage", f"{process.name} for {seconds:.1f} s")
            process.cut(seconds)
            self._lasts(seconds)

    def _stall_a_partition(self):
        names = self._sampler.plan.names
        log = self._random.choice(self._sampler.inputs + self._broker.logs_of(*names.internal_topics))
        seconds = 75 if self._world.chance(0.2) else self._random.uniform(1, 8)
        self._world.note("a partition stalled", f"{log.partition} for {seconds:.1f} s")
        log.unreadable_until = self._world.now + seconds
        self._lasts(seconds)

    def _compact(self):
        names = self._sampler.plan.names
        for log in self._broker.logs_of(names.state, names.positions):
            before = self._random.choice([log.end, self._random.randint(0, log.end)])
            # A tombstone outlasts any restore that is under way, but not a store that lies on a disk.
            log.compact(before, tombstones=bool(log.readers) or self._world.chance(0.2))
        self._world.note("compaction")

    def _add_input(self):
        topic = self._random.choice(["in", "in2"]) if self._sampler.plan.topics != ("in",) else "in"
        if (partitions := self._broker.topics.get(topic, 0)) < 4:
            self._world.note("a partition was added" if partitions else "a topic was added", topic)
            self._broker.grow(topic, partitions + 1)

    def _delete_input(self):
        if (
            self._gaps < 3 and self._sampler.inputs
        ):  # Each makes every snapshot longer, and messages may be tiny.
            self._gaps += 1
            log = self._random.choice(self._sampler.inputs)
            log.delete_before(self._random.choice([log.stable, self._random.randint(0, log.stable)]))
            self._world.note("input was deleted", f"{log.partition} before {log.start}")

    def _set_a_clock_wrong(self):
        """From now on, some replicas also start with a wrong clock."""
        self._has_wrong_clocks = True
        for process in self._some_processes(1):
            process.skew_s = self._random.choice([-86_400, -20, 20, 3600, 86_400])
            self._world.note("a clock jumped", f"{process.name} by {process.skew_s} s")
            if self._world.chance(0.5):
                self._world.after(self._random.uniform(0, 7), partial(setattr, process, "skew_s", 0.0))

    def _lose_delivered_offsets(self):
        self._loses_offsets = True
        for process in self._sampler.running:
            process.loses_offsets = not process.runs_format_1

    def _prepare(self, process):
        process.loses_offsets = self._loses_offsets and not process.runs_format_1
        if self._has_wrong_clocks and self._world.chance(0.5):
            process.skew_s = self._random.choice([-86_400, 3600, 86_400])
            self._world.note("a replica started with a wrong clock", process.name)

    def _recreate_a_topic(self):
        if self._deletions >= 2 or not self._sampler.inputs:  # Each makes snapshots longer for a while.
            return
        self._deletions += 1
        topic = self._random.choice(self._sampler.inputs).partition.topic
        self._world.note("a topic was deleted", topic)
        self._broker.delete_topic(topic)
        if topic == "in" or self._world.chance(0.7):
            seconds = self._random.choice([0, 0, 3, 14])
            self._world.after(seconds, partial(self._create_again, topic))
            self._lasts(seconds)

    def _create_again(self, topic):
        if topic not in self._broker.topics:
            self._world.note("a topic was re-created", topic)
            self._broker.grow(topic, self._random.randint(1, 3))

    def _spoil_a_topic(self):
        """It stays so until the other topics have been published without it."""
        if "in2" not in self._broker.topics and self._sampler.plan.topics != ("in",):
            self._broker.grow("in2", 1)
        if self._sampler.inputs:
            partition = self._random.choice(self._sampler.inputs).partition
            if self._world.chance(0.5):
                self._world.note("a topic was refused", partition.topic)
                self._broker.refused.add(partition.topic)
                self._sampler.once_refused.add(partition.topic)
            else:
                self._world.note("a partition lost its leader", partition)
                self._broker.leaderless.add(partition)

    def _some_processes(self, count):
        running = self._sampler.running
        return self._random.sample(running, min(count, len(running)))

    def _tamper(self, disk):
        """Decide what the next process finds on its disk."""
        earlier, self._backups[disk] = self._backups.get(disk), disk.image()
        fate = self._random.choice(["kept", "kept", "kept", "lost", "stale", "stale", "damaged"])
        if fate == "lost":
            disk.put_back({})
        elif fate == "stale" and earlier:
            self._world.note("a disk was put back as it once was")
            disk.put_back(earlier)
        elif fate == "damaged":
            self._world.note("a disk was damaged")
            disk.damage(self._random)
        if self._world.chance(0.5):
            self._compact()
