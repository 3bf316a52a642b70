"""What must hold for any input to each parser. A target takes bytes, and raises if it finds a fault."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import msgspec
import numpy as np

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.core.fields import document, times
from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import EVERY, Source
from kreservoir.core.formats import flush, framing, record, state
from kreservoir.core.log import Partition
from kreservoir.core.privacy import redaction
from kreservoir.edges.kafka.client_config import java, properties_file
from kreservoir.edges.text import units
from tests.support import oracle
from tests.support.flushes import deal, packed, tallies_in
from tests.support.record import Record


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


_SOURCE_WORDS = 'key topic value: key: header: . [0] [*] " \\" \\\\ \\u0000 \\ud800 , $ é \u2028'


@target(b'value:a.b[0]."c.d"', b"key:[*].id", b'header:"a b"', b"topic", words=_SOURCE_WORDS)
def sources(data):
    try:
        source = Source.parse(_argument(data), wildcards=True)
    except BadSettings:
        return
    assert Source.parse(str(source), wildcards=True) == source
    if EVERY not in source.path:
        source.number("t", b'{"id":1}', [("a b", b"2")], b'{"a":{"b":[{"c.d":3}]}}')


@target(
    *(b"value:a>=500", b'header:h != "a,key=1"', b"key~^[a-z]+(x|y)$", b"value:b=null", b"topic<'t'"),
    words=f"{_SOURCE_WORDS} = != <= >= ~ ' null && 1e999999999999999999 (?i) {{1000}} \\C",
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
    b"2024-02-29 23:59:59,9999-0530",
    words="Z UTC T 24:00 :60 9999-12-31 0001-01-01 e999999999999999999 e-999999999999999999 +23:59",
)
def event_times(data):
    time = times.parse(data)
    assert time == times.NO_TIME or times.EARLIEST_MS <= time <= times.LATEST_MS
    if re.fullmatch(rb"-?\d{1,18}", data):
        assert times.from_epochs(np.array([int(data)])).tolist() == [time]
    if time != times.NO_TIME and re.match(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", data):
        with suppress(ValueError):
            moment = datetime.fromisoformat(data.decode())
            since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
            assert time == since // timedelta(milliseconds=1)


@target(b"1h30m", b"1.5 s", b"500ms", b"256MiB", b"1.5G", words="ms s m h d KiB Gi tb . 99999999999")
def durations_and_sizes(data):
    for parse, spell in ((units.parse_duration, units.spell_duration), (units.parse_size, units.spell_size)):
        try:
            amount = parse(_argument(data))
        except ValueError as error:
            assert str(error).startswith(repr(_argument(data)))  # noqa: PT017
        else:
            assert amount > 10**19 or parse(spell(amount)) == amount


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


@target(
    *(
        b'{"a":"x\\n\\ud83d\\ude42","b":[-1.5e3,{"c":true}],"a":{"z":null,"y":[]}}',
        b' {\n"a" : 42 } ',
        b"text",
    ),
    b'{"b":%b,"a":0}' % (b"[" * 99 + b"]" * 99),
    words='"a": "b": "c": { } [ ] , " \\" \\\\ \\u0061 \\ud800 \\udc00 null true -0 1e999 é',
)
def payloads(data):
    is_json = oracle.parse_json(data) is not oracle.NOT_JSON
    found = [document.pick([data] * count, [("a",), ("b", 1, "c")]) for count in (1, 9)]
    assert document.is_json(data) == is_json
    for rules in _RULES:
        path = Source.parse(rules.key_by[0]).path
        expected = oracle.key_of(rules, Record(None, data))
        assert [document.texts_of(columns[path])[0] for columns in found] == [expected] * 2

    hidden = redaction.redact(data, [("a",), ("b", EVERY, "c")])
    assert (hidden is not None) == is_json
    assert {oracle.key_of(rules, Record(None, hidden)) for rules in _RULES} <= {None, b"[redacted]"}

    content = record.Content(data[:3], data, [("h", data[-3:])], 7)
    if body := record.encode(content, 256):
        assert record.restore(body, record.original(content, body)) == content
    else:
        body = record.encode_cut(content, 256, len(data))
    assert len(body) <= record.body_limit(256)
    assert oracle.parse_json(b"{%b}" % body, 101) is not oracle.NOT_JSON


_CANDIDATES = [packed(2**63, "t", 0, 5, b'"key":null'), packed(7, "t", 1, 6, b"", 0.5, b"\x92")]
_SPANS, _GAPS = {Partition("t", 0): (0, 9)}, [("t", 0, 1, 2)]
_CLOCKS = {Partition("t", 0): flush.Clock(5, 6, 7)}
_COVERAGE = state.Coverage(_SPANS, _GAPS)
_PROGRESS = state.Progress(3, 2, _COVERAGE, _CLOCKS, 1, 0, (state.Closing(0, _COVERAGE),))
[_BUCKETS] = deal([(b"k", 0, 9, _CANDIDATES), (None, -1, 1, [])], 1)
_pack = msgspec.msgpack.encode


def _decode_or_refuse(data, *decoders):
    """Without the frame, whose checksum would keep the fuzzer from the decoders."""
    for decode in decoders:
        try:
            once = _pack(decode(data))
        except CorruptState:
            continue
        assert _pack(decode(once)) == once


@target(_pack(state.Kept(9, _CANDIDATES, 3, 2, 1)), _pack(state.Checkpoint(_PROGRESS, 2**40, 1, 9)))
def state_records(data):
    _decode_or_refuse(data, state.decode_kept, state.decode_checkpoint)


@target(
    *(bucket.tallies for bucket in _BUCKETS),
    _pack(flush.Flush(_SPANS, _GAPS, {"t": 1}, _CLOCKS, False, _BUCKETS)),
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
