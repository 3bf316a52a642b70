"""librdkafka's built-in mock broker, which runs inside this process and listens on a loopback port.

The broker supports groups and transactions. It has no admin requests, returns aborted records as if they were
committed, and keeps only the last 5 MiB of a partition.

A client property can start such a broker, but then every group waits 3 s for more members, and every topic
has four partitions. The public C interface (rdkafka_mock.h) can change both, so this module uses that.
"""

from collections.abc import Collection, Mapping
from ctypes import CDLL, c_char_p, c_int, c_int32, c_size_t, c_void_p, create_string_buffer
from pathlib import Path
from typing import Any

from confluent_kafka import cimpl

from kreservoir.core.errors import Failure
from kreservoir.core.records import Partition
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.stages.ports import TopicInfo, Topics

CLIENT_PROPERTIES = {
    # An empty fetch waits this long even if a record arrives meanwhile.
    "fetch.wait.max.ms": "15",
    # No other member could take over, so a process that was suspended keeps its place. The broker counts this
    # in microseconds, in 32 bits: past 35 minutes, no member ever gets to join.
    "session.timeout.ms": "1800000",
    "max.poll.interval.ms": "1800000",
}

_PRODUCER = 0
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "conf_new": (c_void_p,),
    "conf_set": (c_int, c_void_p, c_char_p, c_char_p, c_char_p, c_size_t),
    "new": (c_void_p, c_int, c_void_p, c_char_p, c_size_t),
    "mock_cluster_new": (c_void_p, c_void_p, c_int),
    "mock_cluster_bootstraps": (c_char_p, c_void_p),
    "mock_group_initial_rebalance_delay_ms": (None, c_void_p, c_int32),
    "mock_topic_create": (c_int, c_void_p, c_char_p, c_int, c_int),
}
"""The result type of each C function, followed by its argument types."""


class EmbeddedCluster(KafkaCluster):
    def __init__(self, connection: Connection, partitions: Mapping[str, int]) -> None:
        super().__init__(connection)
        self._topics = {name: TopicInfo(name, count) for name, count in partitions.items()}

    def describe(self, names: Collection[str]) -> Topics:
        """There is no controller to ask, and the topics never change."""
        self.admin.poll(0)
        return {name: self._topics[name] for name in names if name in self._topics}

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        """The broker drops old records by itself."""


def start(partitions: Mapping[str, int]) -> str:
    """Start a broker with these topics, and return its address. The broker runs until the process ends."""
    error = create_string_buffer(512)
    config = _call("conf_new")
    _call("conf_set", config, b"log_level", b"2", error, len(error))
    owner = _call("new", _PRODUCER, config, error, len(error))
    broker = owner and _call("mock_cluster_new", owner, 1)
    if not broker:
        raise Failure("the embedded broker did not start. It needs a free port on 127.0.0.1.")
    _call("mock_group_initial_rebalance_delay_ms", broker, 0)
    for topic, count in partitions.items():
        if _call("mock_topic_create", broker, topic.encode(), count, 1):
            raise Failure(f"the embedded broker did not create the topic {topic}")
    return str(_call("mock_cluster_bootstraps", broker).decode())


def _call(name: str, *arguments: object) -> Any:
    function = getattr(_librdkafka(), f"rd_kafka_{name}", None)
    if function is None:
        raise Failure(f"this librdkafka has no rd_kafka_{name}. Install confluent-kafka from its wheel.")
    function.restype, *argument_types = _SIGNATURES[name]
    function.argtypes = argument_types
    return function(*arguments)


def _librdkafka() -> CDLL:
    """Return a library in which a look-up finds the librdkafka that the Python binding was linked with."""
    binding = Path(cimpl.__file__)
    # Windows does not look in a library's dependencies, so it needs the DLL that the wheel came with.
    bundled = binding.parent.with_name("confluent_kafka.libs").glob("librdkafka*.dll")
    return CDLL(str(next(bundled, binding)))
