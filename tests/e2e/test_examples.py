"""The Java and Go subscribers under examples/, on a topic that has every trap in it."""

import json
import os
import shutil
import subprocess

import pytest

from tests.support.broker import QUICK_JVM, ROOT
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.snapshots import HOUR, messages
from tests.support.waiting import wait_for

EXAMPLES = ROOT / "examples"
WIDE = [{"text": "x" * 400}] * 6
IN_PARTS = {"message_bytes": 1500}


@pytest.fixture(scope="module")
def name(kafka):
    """A sampler's real output, of two keys, and after it the traps. The key `end` comes last."""
    name, topic = unique("s"), kafka.create_topic(partitions=1)
    output = kafka.create_topic(f"{name}.samples", partitions=1)

    def send(*snapshots, commit=True):
        records = [Record(*pair) for snapshot in snapshots for pair in snapshot]
        kafka.produce_in_transaction(output, records, commit=commit)

    send(messages(key=b"before-reset", sampler=name, generation=1))
    kafka.produce(topic, [Record(key, b'{"n":1e999}') for key in [b"real"] * 9 + [None] * 2])
    flags = ("-b", kafka.bootstrap, "-t", topic, "--name", name, "--size=5", "--shards=1")
    kreservoir("run", "-e", "--listen=127.0.0.1:0", *flags)
    ours = {"sampler": name, "generation": kafka.snapshots(output)[-1]["generation"]}

    parts = messages(WIDE, b"parts", seen=50, **IN_PARTS, **ours)
    compacted = messages(WIDE, b"compacted", **IN_PARTS, **ours)
    assert len(parts) == len(compacted) > 2
    send(messages(key=b"aborted", **ours), commit=False)
    send(
        parts,
        [compacted[0], *compacted[2:]],
        messages(WIDE, b"shrunk", **IN_PARTS, **ours),
        messages(key=b"shrunk", seen=7, sequence=2, parts_before=len(parts), **ours),
        erased := messages(key=b"erased", **ours),
        [(erased[0][0], None), (b"not json", b"at all"), (None, None)],
        messages(key=b"hourly", window=0, **ours),
        messages(key=b"hourly", window=HOUR, seen=3, **ours),
        messages(key=b"stale", sampler=name, generation=2),
        messages(key=b"theirs", sampler="another", generation=2**60),
        messages(key=b"end", **ours),
    )
    return name


@pytest.fixture
def java(kafka_jars):
    """The broker's jars include those of the example's pom.xml."""
    return ["java", *QUICK_JVM, "-cp", f"{kafka_jars}/*", EXAMPLES / "java" / "Subscriber.java"]


@pytest.fixture
def go(tmp_path):
    if not shutil.which("go"):
        pytest.skip("the Go example needs Go")
    # Unoptimised, because it compiles for much longer than it runs.
    build = ["go", "build", "-gcflags=all=-N -l", "-o", tmp_path / "subscriber", "."]
    subprocess.run(build, cwd=EXAMPLES / "go", env=os.environ | {"CGO_ENABLED": "0"}, check=True)
    return [tmp_path / "subscriber"]


@pytest.mark.parametrize("language", ["java", "go"])
def test_an_example_keeps_just_the_latest_whole_committed_snapshots(language, name, kafka, tmp_path, request):
    printed, command = tmp_path / "printed", request.getfixturevalue(language)
    with printed.open("w") as out, subprocess.Popen([*command, kafka.bootstrap, name], stdout=out) as process:
        try:
            wait_for(lambda: '"end"' in printed.read_text() or process.poll() is not None, "the last key")
        finally:
            process.kill()

    held = {}
    for change in map(json.loads, printed.read_text().splitlines()):
        at = change["key"], change["window"]
        held[at] = "gone" if change.get("gone") else (change["seen"], change["sampled"])
    assert held == {
        ("before-reset", None): "gone",
        ("real", None): (9, 5),
        (None, None): (2, 2),
        ("parts", None): (50, 6),
        ("shrunk", None): (7, 1),
        ("erased", None): "gone",
        ("hourly", 0): (1, 1),
        ("hourly", HOUR): (3, 1),
        ("end", None): (1, 1),
    }
