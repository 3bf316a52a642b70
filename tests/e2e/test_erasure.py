"""Each way of erasing, held against the raw bytes of a broker's disk and of the state directory.

A marker is planted under the default --erase-within, so the short one must be applied to topics that exist.
Once it is erased no more input comes, which is the hard case for a broker's cleaner.
"""

import json
import time
from concurrent.futures import ThreadPoolExecutor

from tests.e2e.sampler import Sampler, as_json, orders
from tests.support import oracle
from tests.support.broker import Cluster
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules
from tests.support.record import Record
from tests.support.segments import holding, unnamed_files
from tests.support.services import DELETE_RECORDS, Service, in_front_of
from tests.support.waiting import wait_for

SOON = "--erase-within=20s"
PROMPT_BROKER = {
    "log.cleaner.backoff.ms": 250,
    "log.retention.check.interval.ms": 500,
    "log.segment.delete.delay.ms": 5000,  # A deleted topic waits for this, whatever its own setting.
    "log.initial.task.delay.ms": 500,
}


class Scene:
    """A sampler, and the places where its records rest."""

    def __init__(self, cluster, directory, name):
        self.kafka, self.directory, self.name = Kafka(cluster.bootstrap), directory / name, name
        self.directory.mkdir()
        self.marker = unique("marker")
        self.markers = [self.marker.encode()]
        self.replica = self.sampler = None
        self._data, self._store = cluster.brokers[0].directory / "data", self.directory / "store"
        self._input = self.kafka.create_topic(unique("input"), 2)

    def define(self, *flags, size=5, **rules):
        flags = ("--shards=2", "--state-dir", self._store, *flags)
        self.sampler = Sampler(
            self.kafka, Rules(self.name, size, **rules), [self._input], self.directory, *flags
        )

    def plant(self, records):
        self.sampler.feed(records)
        self.sampler.run_to_end()

    def require_planted(self, *places):
        """Or the search that follows would prove nothing."""
        found = {file.parent.name.removeprefix(f"{self.name}.").split("-")[0] for file in self.places()}
        assert found >= set(places or ("shuffle", "state", "samples", "store")), found

    def start(self, *flags):
        self.replica = self.sampler.start(SOON, *flags).wait_until_ready()

    def places(self, *, store=True):
        files = [*self._data.glob(f"{self.name}.*/*.log*"), *(self._store.iterdir() if store else ())]
        if self.replica:
            self.replica.require_alive()
            files += unnamed_files(self.replica.process.pid, self._store)
        return holding(self.markers, files)

    def wait_until_gone(self, **options):
        began, last_seen = time.monotonic(), {}

        def is_gone():
            """Thrice, as the broker renames files under the search."""
            for _ in range(3):
                seconds = round(time.monotonic() - began, 1)
                if places := self.places(**options):
                    last_seen.update(
                        {file.parent.name.removeprefix(f"{self.name}."): seconds for file in places}
                    )
                    return False
            return True

        try:
            wait_for(is_gone, "the marker to go", every_s=0.5)
        except TimeoutError:
            raise AssertionError(f"the marker is still in {sorted(self.places(**options))}") from None
        print(f"{self.name}: last seen after these seconds: {last_seen}")

    def ranked(self):
        """Each reservoir's input, the lowest rank first."""
        found = oracle.reservoirs(self.sampler.rules, self.kafka.read(self._input))
        return {
            it: [each.record for each in sorted(entries, key=lambda e: e.rank)]
            for it, entries in found.items()
        }

    def latest(self):
        compacted = {message.key: message.value for message in self.kafka.read(self.sampler.output)}
        snapshots = [json.loads(value) for value in compacted.values() if value]
        return {(it["key"].encode(), (it["window"] or {}).get("start")): it for it in snapshots}

    def require_exact(self, expected=None, shown=lambda value: value):
        """Compaction has removed the history that the audit needs, so the latest snapshots are judged."""
        latest, expected = self.latest(), self.ranked() if expected is None else expected
        assert latest.keys() == expected.keys()
        for reservoir, records in expected.items():
            sample = records[: self.sampler.rules.size]
            assert latest[reservoir]["seen"] == len(records)
            assert {(it["partition"], it["offset"]): it["value"] for it in latest[reservoir]["records"]} == {
                (it.partition, it.offset): shown(json.loads(it.value)) for it in sample
            }


def numbered(scene, count, first=0):
    """Records of one key, each of which can be searched for by its value."""
    return [Record(b"tenant-0", as_json(note=f"{scene.marker}-{n}")) for n in range(first, first + count)]


def more_redaction(scene):
    scene.define()
    scene.plant([*orders(100), Record(b"rare", as_json(email=scene.marker, total=1))])
    scene.require_planted()
    scene.start("--redact=value:email")
    scene.wait_until_gone()
    scene.require_exact(shown=lambda value: value | {"email": "[redacted]"} if "email" in value else value)


def forget_key(scene):
    scene.define()
    scene.plant([*orders(100), *[Record(scene.markers[0], as_json(total=n)) for n in range(500)]])
    scene.require_planted()
    scene.start()
    scene.sampler.command("forget", "--key", scene.marker, "--yes")
    scene.wait_until_gone()
    scene.require_exact({it: records for it, records in scene.ranked().items() if it[0] != scene.markers[0]})


def forget_value(scene):
    scene.define(window=60_000)
    records = [*orders(40), Record(b"rare", as_json(email=scene.marker))]
    scene.plant([each._replace(timestamp=start) for start in (10**12, 10**12 + 600_000) for each in records])
    scene.require_planted()
    assert sorted(it["final"] for (key, _), it in scene.latest().items() if key == b"rare") == [False, True]
    scene.start()
    scene.sampler.command("forget", f"value:email={scene.marker}", "--yes")
    scene.wait_until_gone()
    scene.require_exact(shown=lambda value: None if "email" in value else value)
    assert [key for (key, _), it in scene.latest().items() if it.get("amended")] == [b"rare"]


def expiry(scene):
    scene.define()
    scene.plant([Record(scene.markers[0], as_json(email=scene.marker))] * 500)
    scene.require_planted()
    scene.start("--expire=10s")
    wait_for(lambda: not scene.latest(), "the key to expire", every_s=1)
    scene.wait_until_gone()
    scene.replica.stop()
    scene.plant(orders(100))
    scene.require_exact({it: records for it, records in scene.ranked().items() if it[0] != scene.markers[0]})


def smaller_size(scene):
    scene.define(size=10)
    scene.plant(numbered(scene, 10))
    scene.markers = [
        it.value for it in scene.ranked()[b"tenant-0", None][3:]
    ]  # One beyond the sample is kept.
    scene.require_planted()
    scene.define(size=2)
    scene.start()
    scene.wait_until_gone()
    scene.require_exact()


def displacement(scene):
    scene.define(size=50)
    scene.plant(numbered(scene, 50))
    sampled = {it.value for it in scene.ranked()[b"tenant-0", None]}
    scene.sampler.feed(numbered(scene, 12, first=50))
    scene.markers = sampled & {it.value for it in scene.ranked()[b"tenant-0", None][51:]}
    scene.require_planted()
    scene.start()
    scene.wait_until_gone()
    scene.require_exact()


def without_delete_records(scene):
    """Only retention can empty the shuffle topic. It is long enough to outlast a stall of the replica."""
    with in_front_of(scene.kafka, Service(missing_requests=[DELETE_RECORDS])) as front:
        scene.define("-b", front.bootstrap)
        scene.plant([*orders(100), Record(b"rare", as_json(email=scene.marker))])
        scene.require_planted()
        assert set(scene.kafka.starts(f"{scene.name}.shuffle").values()) == {0}
        scene.start("--redact=value:email", "--erase-within=45s")
        scene.wait_until_gone()
        scene.replica.stop()
    scene.require_exact(shown=lambda value: value | {"email": "[redacted]"} if "email" in value else value)


def reset_own_topic(scene):
    scene.define(SOON)
    scene.plant([*orders(100), Record(scene.markers[0], as_json(email=scene.marker))])
    scene.require_planted("samples")
    scene.sampler.command("reset", "--yes", SOON)
    assert scene.kafka.read(scene.sampler.output) == []
    scene.wait_until_gone(store=False)


def reset_shared_topic(scene):
    """No replica is left running, of either sampler."""
    scene.define()
    scene.plant([*orders(100), Record(b"rare", as_json(email=scene.marker))])
    scene.require_planted("samples")
    output, input_topic = scene.sampler.output, scene.kafka.create_topic(unique("input"))
    neighbour = Sampler(
        scene.kafka, Rules("neighbour"), [input_topic], scene.directory, "--output-topic", output
    )
    neighbour.feed(orders(100))
    neighbour.run_to_end()
    theirs = [it for it in scene.kafka.snapshots(output) if it["sampler"] == "neighbour"]
    scene.sampler.command("reset", "--yes", SOON)
    scene.wait_until_gone(store=False)
    latest = {it["key"]: it for it in theirs}
    assert {it["key"]: it for it in scene.latest().values()} == latest


WAYS = (
    more_redaction,
    forget_key,
    forget_value,
    expiry,
    smaller_size,
    displacement,
    without_delete_records,
    reset_own_topic,
    reset_shared_topic,
)


def test_what_is_erased_leaves_every_disk_and_the_rest_stays_exact(kafka_jars, tmp_path):
    def play(way):
        scene = Scene(cluster, tmp_path, way.__name__)
        try:
            way(scene)
        except Exception as error:
            error.add_note(f"in {way.__name__}")
            return error
        finally:
            if scene.replica:
                scene.replica.kill()

    with Cluster(tmp_path, properties=PROMPT_BROKER) as cluster, ThreadPoolExecutor(len(WAYS)) as pool:
        if errors := [error for error in pool.map(play, WAYS) if error]:
            raise ExceptionGroup("erasure failed", errors)
