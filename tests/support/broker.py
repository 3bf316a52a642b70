"""Apache Kafka on loopback, run from its Maven jars. It needs Java 17 or later, and Maven the first time."""

import base64
import fcntl
import hashlib
import random
import shutil
import socket
import subprocess
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.waiting import PATIENCE_S, wait_for

ROOT = Path(__file__).resolve().parents[2]
POM = Path(__file__).with_name("pom.xml")

NEWEST = "4.4.0"
RESTARTABLE = "4.2.2"
"""For stopping a broker in mid-transaction. Later ones skip the markers of a partition that has no leader at
that moment, which leaves the transaction open for good: KAFKA-20734."""

QUICK_JVM = ("-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
"""For a short life on few cores. A benchmark should pass options of its own, and keep the full compiler."""

_QUIET = (
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
)


class Unavailable(Exception):
    """This machine lacks something that real Kafka needs."""


def jars(version: str = NEWEST) -> Path:
    """The directory of Kafka's jars, fetched on first use."""
    libs = ROOT / ".cache" / f"kafka-{version}-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    if not shutil.which("java") or not (libs.exists() or shutil.which("mvn")):
        raise Unavailable("running Kafka from its jars needs Java 17 or later and Maven")
    libs.parent.mkdir(exist_ok=True)
    with Path(f"{libs}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not libs.exists():
            partial = Path(f"{libs}.partial")
            fetch = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={partial}"]
            _call(
                ["mvn", "--batch-mode", "--quiet", "--file", str(POM), f"-Dkafka.version={version}", *fetch]
            )
            partial.rename(libs)
    return libs


def java(main_class: str, *args: object, jvm: Sequence[str] = QUICK_JVM, version: str = NEWEST) -> list[str]:
    """The command that runs one of Kafka's programs."""
    return ["java", *jvm, "-cp", f"{jars(version)}/*", main_class, *map(str, args)]


def free_port() -> int:
    """A port below the ephemeral range, so that no outgoing connection takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def base_properties(brokers: int = 1) -> dict[str, object]:
    """What a small, short-lived cluster needs, whether it runs from the jars or in a container."""
    in_sync = brokers // 2 + 1
    return {
        "process.roles": "broker,controller",
        "controller.listener.names": "CONTROLLER",
        "auto.create.topics.enable": "false",
        "default.replication.factor": brokers,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": brokers,
        "offsets.topic.num.partitions": brokers,
        "transaction.state.log.replication.factor": brokers,
        "transaction.state.log.min.isr": in_sync,
        "transaction.state.log.num.partitions": brokers,
        "share.coordinator.state.topic.replication.factor": brokers,
        "share.coordinator.state.topic.min.isr": in_sync,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "initial.broker.registration.timeout.ms": int(2000 * PATIENCE_S),
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "log.cleaner.backoff.ms": 1000,
        "log.cleaner.dedupe.buffer.size": 16 << 20,
    }


class Broker:
    """One node of a `Cluster`. It keeps its ports and its data over a restart."""

    def __init__(self, directory: Path, listeners: Sequence[str], jvm: Sequence[str], version: str):
        self.directory = directory
        self.ports = {name: free_port() for name in listeners}
        self.config = directory / "server.properties"
        self.log = directory / "server.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._jvm = jvm
        self._version = version
        self._log_start = 0

    def launch(self) -> None:
        """Start without waiting: a node of a larger cluster is not up until a quorum is."""
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            command = java("kafka.Kafka", self.config, jvm=[*self._jvm, *_QUIET], version=self._version)
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def wait_until_up(self) -> None:
        def is_up() -> bool:
            log = self.log.read_bytes()[self._log_start :]
            if self.process.poll() is not None:
                raise RuntimeError(f"Kafka exited while starting:\n{log[-4000:].decode(errors='replace')}")
            return b"Kafka Server started" in log

        wait_for(is_up, f"Kafka to start (see {self.log})", timeout_s=2 * PATIENCE_S)

    def start(self) -> None:
        self.launch()
        self.wait_until_up()

    def stop(self) -> None:
        """Shut down in good order, handing over leadership."""
        self.process.terminate()
        self.process.wait(timeout=PATIENCE_S)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self) -> None:
        self.stop()
        self.start()


class Cluster:
    """A KRaft cluster whose every node is both broker and controller. Use it as a context manager.

    `listeners` maps the names of further listeners to their security protocols, `properties` overrides
    broker settings, and `format_args` goes to the storage tool (`--add-scram ...`).
    """

    def __init__(
        self,
        directory: Path,
        brokers: int = 1,
        *,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        format_args: Sequence[str] = (),
        jvm: Sequence[str] = QUICK_JVM,
        version: str = NEWEST,
    ):
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._properties = base_properties(brokers) | dict(properties or {})
        self._format_args = format_args
        self._version = version
        self.brokers = [
            Broker(directory / f"broker-{n}", list(self._protocols), jvm, version) for n in range(brokers)
        ]

    @property
    def bootstrap(self) -> str:
        return self.address("PLAINTEXT")

    def address(self, listener: str) -> str:
        return ",".join(f"127.0.0.1:{broker.ports[listener]}" for broker in self.brokers)

    def __enter__(self) -> "Cluster":
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        formats = []
        try:
            for node, broker in enumerate(self.brokers):
                broker.directory.mkdir(parents=True)
                broker.config.write_text("".join(f"{k}={v}\n" for k, v in self._settings(node).items()))
                options = [f"--cluster-id={cluster_id}", "--config", broker.config, *self._format_args]
                formats.append(java("kafka.tools.StorageTool", "format", *options, version=self._version))
            with ThreadPoolExecutor() as pool:
                list(pool.map(_call, formats))
            for broker in self.brokers:
                broker.launch()
            for broker in self.brokers:
                broker.wait_until_up()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for broker in self.brokers:
            broker.kill()
            shutil.rmtree(broker.directory / "data", ignore_errors=True)

    def _settings(self, node: int) -> dict[str, object]:
        broker = self.brokers[node]
        voters = self.address("CONTROLLER").split(",")
        return {
            "node.id": node,
            "log.dirs": broker.directory / "data",
            "controller.quorum.voters": ",".join(f"{n}@{address}" for n, address in enumerate(voters)),
            "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in broker.ports.items()),
            "listener.security.protocol.map": ",".join(f"{k}:{v}" for k, v in self._protocols.items()),
            "inter.broker.listener.name": "PLAINTEXT",
            **self._properties,
        }


def _call(command: list[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
