"""What must hold for any input to each parser. A target takes bytes, and raises if it finds a fault."""

import gzip
import json
import logging
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from kreservoir.core import units
from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.fields import document, payload, times
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.core.fields.source import Source
from kreservoir.core.formats import flush, framing, record, state
from kreservoir.core.privacy.masks import Masks
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.records import Partition
from kreservoir.core.sampler import Definition
from kreservoir.edges.files.file import InputFile
from kreservoir.edges.files.json_array import JsonValues
from kreservoir.edges.kafka.client_config import java, properties_file
from kreservoir.edges.schemas import frames as schema_frames
from kreservoir.edges.schemas.frames import Schema, SchemaPayload
from tests.support import oracle
from tests.support.flushes import buckets_by_shard, packed, tallies_in
from tests.support.record import Record
from tests.support.schemas import MAPPED


class Target(NamedTuple):
    check: Callable[[bytes], None]
    seeds: tuple[bytes, ...]
    words: str
    """Separated by spaces. The fuzzer cannot see into a regular expression or C, so it is told of them."""


TARGETS: dict[str, Target] = {}


def target(*seeds: bytes, words: str = ""):
    def register(check):
        TARGETS[check.__name__] = Target(check, seeds, words)
        return check

    return register


def _argument(data: bytes) -> str:
    """As Python reads a command line."""
    return data.decode(errors="surrogateescape")


_SOURCE_WORDS = 'key topic value: key: header: match: ( ) . [0] [*] " \\" \\\\ \\u0000 \\ud800 , $ é \u2028'


@target(
    b'value:a.b[0]."c.d"', b"key:[*].id", b'header:"a b"', b"topic", b"match: (a|b) ", words=_SOURCE_WORDS
)
def sources(data):
    for kind in (Source, Selector):
        try:
            parsed = kind.parse(_argument(data))
        except BadSettings:
            continue
        assert kind.parse(str(parsed)) == parsed
        if kind is Source:
            parsed.number("t", b'{"id":1}', [("a b", b"2")], b'{"a":{"b":[{"c.d":3}]}}')


@target(
    *(b"value:a>=500", b'header:h != "a,key=1"', b"key~^[a-z]+(x|y)$", b"value:b=null", b"topic<'t'"),
    *(b'key not in a,"b,c",null', b"match:t=(\\d+)[<]!~5", b"value:b>2024-02-29T12:00Z"),
    words=f"{_SOURCE_WORDS} in not !~ = != <= >= ~ ' null && 1e999999999999999999 (?i) {{1000}} \\C",
)
def filters(data):
    try:
        where = Filter.parse(_argument(data))
    except BadSettings:
        return
    assert Filter.parse(str(where)) == where
    for value in (None, b'{"a":501,"b":"text"}', b'{"a":[1],"b":1e999999999999999999}'):
        assert where.matches("t", b"\xff", [("h", b"5")], value) in (True, False)


@target(
    *(
        b"1709208000.5",
        b"-17092080001234",
        b"2024-02-29T12:00:00.123+01:00[Europe/Paris]",
        b"2024-W09-4 9:00",
    ),
    *(b"2024-02-29 23:59:59,9999-0530", b"20240229120000123", b"[29/Feb/2024:13:00:00 +0100]"),
    *(b"Thu Feb 29 12:00:00 UTC 2024", b"Feb 29, 2024 1:00:00 PM", b"[2024,2,29,12,0,0]", b"/Date(5)/"),
    *(b'{"$date":{"$numberLong":"5"}}', b'{"seconds":1,"nanos":2}'),
    words="true Z UTC T 24:00 :60 9999-12-31 0001-01-01 e999999999999999999 e-999999999999999999 +23:59",
)
def event_times(data):
    time = times.parse_ms(data)
    assert time == times.NO_TIME or times.EARLIEST_MS <= time <= times.LATEST_MS
    for format in ("ms", "excel", "ticks", "%d/%m/%Y %H:%M%z"):
        assert times.NO_TIME <= times.parse_ms(data, format) <= times.LATEST_MS
    if re.fullmatch(rb"-?[1-9]\d{0,17}", data):
        assert times.from_epochs(np.array([int(data)])).tolist() == [time]
    if time != times.NO_TIME and re.match(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", data):
        with suppress(ValueError):
            moment = datetime.fromisoformat(data.decode())
            since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
            assert time == since // timedelta(milliseconds=1)


@target(b"1h30m", b"1.5 s", b"500ms", b"256MiB", b"1.5G", words="ms s m h d KiB Gi tb . 99999999999")
def durations_and_sizes(data):
    for parse, format_amount in (
        (units.parse_duration, units.format_duration),
        (units.parse_size, units.format_size),
    ):
        try:
            amount = parse(_argument(data))
        except ValueError as error:
            assert str(error).startswith(repr(_argument(data)))  # noqa: PT017
        else:
            assert amount > 10**19 or parse(format_amount(amount)) == amount


@target(
    b"sasl.jaas.config=org.ScramLoginModule required \\\n username=\"u\" password='p\\u00e9';\n"
    b"sasl.mechanism:SCRAM-SHA-512",
    b"# librdkafka\nsasl.username=u\nsasl.password=a\\b\nssl.ca.location='ca.pem'\n",
    b"ssl.truststore.type=PEM\nssl.keystore.location=k\n"
    b"ssl.keystore.key=-----BEGIN KEY-----a b-----END KEY-----",
    words="\\u \\ud800 \\\n \r = : ; PlainLoginModule OAuthBearerLoginModule IAMLoginModule extension_ "
    "clientId ssl.truststore.location ssl.keystore.type JKS schema.registry. "
    "sasl.login.callback.handler.class",
)
def properties(data):
    try:
        entries = java.translate(properties_file.parse(data.decode(errors="replace"), "f"), "f")
        origins = [entry.origin for entry in entries]
    except BadSettings as error:
        origins = [str(error)]
    assert all(origin.startswith("f, line ") for origin in origins)


_RULES = oracle.Rules("s", key_by=("value:a",)), oracle.Rules("s", key_by=("value:b[1].c",))
_MASKS = Masks(Definition(seed="s", redact=("value:a", "value:b[*].c")), None)
_A = Source.parse("value:a")


@target(
    *(
        b'{"a":"x\\n\\ud83d\\ude42","b":[-1.5e3,{"c":true}],"a":{"z":null,"y":[]}}',
        b' {\n"a" : 42 } ',
        b"text",
    ),
    b'{"b":%b,"a":0}' % (b"[" * 99 + b"]" * 99),
    *(b'\xef\xbb\xbf{"a":NaN,"b":"\xfc\t"}\0', b'a=1 b="two \\"words\\x1b" c', '{"a":1}'.encode("utf-16")),
    words="NaN -Infinity a= \0 "
    '"a": "b": "c": { } [ ] , " \\" \\\\ \\u0061 \\ud800 \\udc00 null true -0 1e999 é',
)
def payloads(data):
    is_json = oracle.parse_json(data) is not oracle.NOT_JSON
    assert document.is_json(data) == is_json
    readable = payload.document_of(data)
    assert readable == data if is_json else readable is None or document.is_json(readable)
    if oracle.fields_of(data) is not oracle.NOT_JSON:
        assert oracle.parse_json(readable) == oracle.fields_of(data)
    found = [payload.extract([data] * count, [("a",), ("b", 1, "c")], Counter()) for count in (1, 9)]
    for rules in _RULES:
        path = Source.parse(rules.key_by[0]).path
        expected = oracle.key_of(rules, Record(None, readable))
        assert [document.texts_of(columns[path])[0] for columns in found] == [expected] * 2

    # Whatever a source can read, a mask hides.
    hidden = _MASKS.apply(record.RecordContent(None, data, None, 0)).content.value
    assert hidden is not None or not is_json
    assert _A.text_of(_A.field("t", None, None, hidden)) in (None, b"[redacted]")

    content = record.RecordContent(data[:3], data, [("h", data[-3:])], 7)
    if body := record.encode(content, 256):
        assert record.restore(body, record.encode_original(content, body)) == content
    else:
        body = record.encode_truncated(content, 256, len(data))
    assert len(body) <= record.max_body_bytes(256)
    assert oracle.parse_json(b"{%b}" % body, 101) is not oracle.NOT_JSON


@target(
    b'{"schema":{"fields":[{"field":"a","name":"org.apache.kafka.connect.data.Decimal",'
    b'"parameters":{"scale":"2"}}]},"payload":{"a":"BOI="}}',
    b'{"schema":{"values":{"name":"io.debezium.data.VariableScaleDecimal"}},'
    b'"payload":{"a":{"scale":-3,"value":"/w=="}}}',
    words='"items": "fields": null 999999999999 - = [ {',
)
def connect_envelopes(data):
    [field] = payload.extract([data], [("payload", "a")], Counter())["payload", "a"]
    assert document.is_json(bytes(field))


@cache
def _protobuf():
    from kreservoir.edges.schemas.protobuf import reader_for

    return reader_for(Schema(MAPPED, {}))


@target(b"\0\0\0\0\1\4\0\2\n\1a", bytes(8) + b"\1\6\n\4Cart", b"\0\0\0\0\1\n\6\n\1k\x12\1v")
def schema_frames_and_indexes(data):
    for name in ("other", "__value_schema_id", "apicurio.value.globalId"):
        if frame := schema_frames.frame_of(data, PayloadContext(headers={name: data[:8]})):
            assert frame.body.data.endswith(data[9:])
    try:
        read = _protobuf()(SchemaPayload(data[5:]))
    except ValueError:
        return
    assert document.is_json(read.json)


@target(b'[{"a":"], {"}, 1.5e3,\n[2]]', b'{\n "a": 1\n} {"a":2}', words='[ ] { } , " \\ e 1')
def json_arrays(data):
    text = data.decode(errors="replace")
    try:
        # The padding puts the end of the first read inside the text.
        values = list(JsonValues("f", iter([" " * (2**16 - len(text) // 2), *text])))
    except BadSettings:
        assert type(oracle.parse_json(data)) is not list
    else:
        if type(whole := oracle.parse_json(data)) is list:
            assert list(map(oracle.parse_json, values)) == whole


@target(
    *(b"Title\nsite;temp\n;degC\nnorth;4,5\n", b"12:00:00,120 INFO a\n12:00:01,450 WARN b, c\n", b"a\n1\n"),
    *(b'[{"a":1}]', gzip.compress(b'{"a":1}\n', mtime=0), b"(\xb5/\xfd \2\x11\0\0a\n"),
    words=', ; | \t \n \r " sep= [ { BZh91AY&SY',
)
def files(data):
    logging.disable(logging.WARNING)
    try:
        with tempfile.NamedTemporaryFile() as saved, suppress(BadSettings):
            Path(saved.name).write_bytes(data)
            file = InputFile(Path(saved.name))
            for value in file.values():
                assert value
                assert not file.columns or isinstance(json.loads(value, parse_int=str), dict)
    finally:
        logging.disable(logging.NOTSET)


_CANDIDATES = [packed(2**63, "t", 0, 5, b'"key":null'), packed(7, "t", 1, 6, b"", 0.5, b"\x92")]
_RANGES, _GAPS = {Partition("t", 0): (0, 9)}, [("t", 0, 1, 2)]
_TIMES = {Partition("t", 0): flush.PartitionTime(5, 6, 7)}
_COVERAGE = state.Coverage(_RANGES, _GAPS)
_PROGRESS = state.ShuffleProgress(3, 2, _COVERAGE, _TIMES, 1, 0, (state.WindowClosing(0, _COVERAGE),))
[_BUCKETS] = buckets_by_shard([(b"k", 0, 9, _CANDIDATES), (None, -1, 1, [])], 1)
_pack = msgspec.msgpack.encode


def _decode_or_refuse(data, *decoders):
    """Without the frame, whose checksum would keep the fuzzer from the decoders."""
    for decode in decoders:
        try:
            once = _pack(decode(data))
        except CorruptState:
            continue
        assert _pack(decode(once)) == once


@target(
    _pack(state.StoredReservoir(9, _CANDIDATES, 3, 2, 1)), _pack(state.Checkpoint(_PROGRESS, 2**40, 1, 9))
)
def state_records(data):
    _decode_or_refuse(data, state.decode_reservoir, state.decode_checkpoint)


@target(
    *(bytes(bucket.tallies) for bucket in _BUCKETS),
    _pack(flush.Flush(_RANGES, _GAPS, {"t": 1}, _TIMES, False, _BUCKETS)),
)
def flushes(data):
    _decode_or_refuse(data, flush.decode_flush)
    with suppress(CorruptState):
        tallies = tallies_in(data)
        assert [each for *_, owned in tallies for each in owned] == msgspec.msgpack.decode(data)[4]


@target(framing.frame(b"key", b"piece", 1, 2), words="KR")
def frames(data):
    assert framing.unframe(data[:4], framing.frame(data[:4], data), "it") == (data, 0, 1)
    with suppress(Failure):
        assert framing.frame(b"key", *framing.unframe(b"key", data, "it")) == data
