"""Stand-ins for other Kafka services. Each is a proxy in front of one real broker, and enforces one's rules.

docs/brokers.md says where each rule comes from, and which parts are assumed.
"""

import dataclasses
import io
import socket
import socketserver
import struct
import threading
import typing
from collections.abc import Collection, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta

from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ConfigSource
from kio.index import load_request_schema, load_response_schema
from kio.schema.errors import ErrorCode
from kio.serial import entity_reader, entity_writer

from tests.support.kafka import Kafka

PRODUCE, FETCH, API_VERSIONS, CREATE_TOPICS, DELETE_RECORDS = 0, 1, 18, 19, 21
DESCRIBE_CONFIGS, ALTER_CONFIGS, INCREMENTAL_ALTER_CONFIGS = 32, 33, 44
_TOPIC, _GZIP = 2, 1

HOUR_MS = 3_600_000


@dataclass(frozen=True)
class Service:
    missing_requests: Collection[int] = ()
    """The API keys that it leaves out of its answer to ApiVersions."""
    editable: Collection[str] | None = None
    """It refuses every other topic setting."""
    protected: Collection[str] = ()
    minimums: Mapping[str, int] = field(default_factory=dict)
    maximums: Mapping[str, int] = field(default_factory=dict)
    refusal: ErrorCode = ErrorCode.policy_violation
    known: Collection[str] | None = None
    """It accepts every other topic setting, but neither applies nor reports it."""
    reported: Mapping[str, str] = field(default_factory=dict)
    """Settings of its own, which it reports for every topic."""
    refuses_delete_records: bool = False
    gzip_only: bool = False


_COMMON = ("cleanup.policy", "retention.ms", "delete.retention.ms", "message.timestamp.type")
_SIZES = ("retention.bytes", "max.message.bytes")
_LAGS = ("min.compaction.lag.ms", "max.compaction.lag.ms")
_SEGMENTS = ("segment.bytes", "segment.ms")

CONFLUENT_CLOUD = Service(
    editable=(*_COMMON, *_SIZES, *_LAGS, *_SEGMENTS),
    minimums={"segment.bytes": 50 << 20, "segment.ms": 4 * HOUR_MS, "max.compaction.lag.ms": 6 * HOUR_MS},
)
MSK_EXPRESS = Service(
    editable=(*_COMMON, *_SIZES, *_LAGS),
    minimums={"max.compaction.lag.ms": 7 * 24 * HOUR_MS},
    refusal=ErrorCode.invalid_request,
)
OLD_REDPANDA = Service(known=(*_COMMON, *_SIZES, *_SEGMENTS))
REDPANDA = Service(known=(*_COMMON, *_SIZES, *_SEGMENTS, *_LAGS), reported={"redpanda.remote.write": "false"})
TIERED_REDPANDA = replace(REDPANDA, reported={"redpanda.remote.write": "true"})
WARPSTREAM = Service(
    missing_requests=(DELETE_RECORDS, INCREMENTAL_ALTER_CONFIGS), known=(*_COMMON, "min.compaction.lag.ms")
)
EVENT_HUBS = Service(known=(*_COMMON, "min.compaction.lag.ms"), refuses_delete_records=True, gzip_only=True)


@contextmanager
def in_front_of(kafka: Kafka, service: Service):
    """Yield a `Kafka` whose clients reach the one broker of `kafka` only through the stand-in."""
    [broker] = kafka.admin.list_topics(timeout=60).brokers.values()

    class Connection(socketserver.StreamRequestHandler):
        def handle(self):
            advertised = [broker.host.encode() + struct.pack(">i", each) for each in (broker.port, port)]
            with (
                suppress(OSError, EOFError),
                socket.create_connection((broker.host, broker.port)) as upstream,
            ):
                for each in (upstream, self.connection):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                answers = upstream.makefile("rb")

                def forward(message):
                    upstream.sendall(_sized(message))
                    return _read_message(answers)

                while True:
                    request = _read_message(self.rfile)
                    response = _answer(service, request, forward)
                    if int.from_bytes(request[:2]) != FETCH:
                        response = response.replace(*advertised)
                    self.wfile.write(_sized(response))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Connection) as server:
        server.daemon_threads, port = True, server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield Kafka(f"127.0.0.1:{port}")
        finally:
            server.shutdown()


def reconcile_like_strimzi(kafka: Kafka, topic: str, declared: Mapping[str, object]) -> None:
    """Do what the topic operator does every two minutes: remove each setting that the KafkaTopic lacks."""
    [described] = kafka.admin.describe_configs([ConfigResource("topic", topic)]).values()
    removals = [
        ConfigEntry(name, None, incremental_operation=AlterConfigOpType.DELETE)
        for name, entry in described.result().items()
        if ConfigSource(entry.source) == ConfigSource.DYNAMIC_TOPIC_CONFIG and name not in declared
    ]
    resource = ConfigResource("topic", topic, incremental_configs=removals)
    if removals:
        kafka.admin.incremental_alter_configs([resource])[resource].result()
    kafka.configure_topic(topic, declared)


def _answer(service, message, forward):
    key, version = struct.unpack_from(">hh", message)
    assert key not in service.missing_requests
    if key == API_VERSIONS:
        return _edit(key, version, forward(message), lambda response: _without_requests(service, response))
    if key == DESCRIBE_CONFIGS:
        return _edit(key, version, forward(message), lambda response: _as_reported(service, response))
    changes_settings = key in (CREATE_TOPICS, ALTER_CONFIGS, INCREMENTAL_ALTER_CONFIGS)
    if not (
        changes_settings
        or (key == DELETE_RECORDS and service.refuses_delete_records)
        or (key == PRODUCE and service.gzip_only)
    ):
        return forward(message)
    header, request = _decode(load_request_schema(key, version), message)
    response_type = load_response_schema(key, version)
    if changes_settings:
        response, request = _refuse_settings(service, request, response_type), _drop_ignored(service, request)
    else:
        response = (_refuse_codec if key == PRODUCE else _refuse_deletion)(request, response_type)
    if response is None:
        return forward(_encode(header, request) if changes_settings else message)
    return _encode(response_type.__header_schema__(correlation_id=header.correlation_id), response)


def _without_requests(service, response):
    kept = tuple(each for each in response.api_keys if each.api_key not in service.missing_requests)
    return replace(response, api_keys=kept)


def _as_reported(service, response):
    def edit(result):
        if result.resource_type != _TOPIC or not result.configs:
            return result
        own = [replace(result.configs[0], name=k, value=v, synonyms=()) for k, v in service.reported.items()]
        own = [replace(each, config_source=ConfigSource.DEFAULT_CONFIG.value) for each in own]
        return replace(result, configs=(*_known(service, result.configs), *own))

    return replace(response, results=tuple(map(edit, response.results)))


def _known(service, configs):
    return tuple(each for each in configs if service.known is None or each.name in service.known)


def _drop_ignored(service, request):
    name = "topics" if hasattr(request, "topics") else "resources"
    kept = tuple(replace(each, configs=_known(service, each.configs)) for each in getattr(request, name))
    return replace(request, **{name: kept})


def _refuse_settings(service, request, response_type):
    """A refusal does not name the setting, since some services do not."""
    [topic] = getattr(request, "topics", None) or request.resources
    if not any(
        (service.editable is not None and each.name not in service.editable)
        or each.name in service.protected
        or (each.name in service.minimums and int(each.value) < service.minimums[each.name])
        or (each.name in service.maximums and not 0 <= int(each.value) <= service.maximums[each.name])
        for each in topic.configs
    ):
        return None
    result = {"error_code": service.refusal, "error_message": "this cluster does not allow that"}
    if hasattr(request, "topics"):
        return _build(response_type, topics=[result | {"name": topic.name}])
    result |= {"resource_type": topic.resource_type, "resource_name": topic.resource_name}
    return _build(response_type, responses=[result])


def _refuse_deletion(request, response_type):
    error = {"low_watermark": -1, "error_code": ErrorCode.unsupported_version}
    topics = [
        {
            "name": it.name,
            "partitions": [error | {"partition_index": p.partition_index} for p in it.partitions],
        }
        for it in request.topics
    ]
    return _build(response_type, topics=topics)


def _refuse_codec(request, response_type):
    # The codec is in the low three bits of a record batch's attributes.
    if all(each.records[22] & 7 <= _GZIP for topic in request.topic_data for each in topic.partition_data):
        return None
    error = {"error_code": ErrorCode.unsupported_for_message_format, "base_offset": -1, "record_errors": []}
    topics = [
        {"name": it.name, "partition_responses": [error | {"index": p.index} for p in it.partition_data]}
        for it in request.topic_data
    ]
    return _build(response_type, responses=topics)


def _build(entity_type, **values):
    """Make a message of any version from plain values, where a list of dicts is a list of structures."""
    for each in dataclasses.fields(entity_type):
        if isinstance(values.get(each.name), list):
            item_type = typing.get_args(each.type)[0]
            values[each.name] = tuple(_build(item_type, **item) for item in values[each.name])
        elif each.name == "throttle_time":
            values[each.name] = timedelta()
    return entity_type(**values)


def _edit(key, version, message, change):
    header, response = _decode(load_response_schema(key, version), message)
    return _encode(header, change(response))


def _decode(entity_type, message):
    header, size = entity_reader(entity_type.__header_schema__)(message, 0)
    return header, entity_reader(entity_type)(message, size)[0]


def _encode(*entities):
    buffer = io.BytesIO()
    for entity in entities:
        entity_writer(type(entity))(buffer, entity)
    return buffer.getvalue()


def _sized(message):
    return len(message).to_bytes(4) + message


def _read_message(stream):
    if not (size := stream.read(4)):
        raise EOFError
    return stream.read(int.from_bytes(size))
