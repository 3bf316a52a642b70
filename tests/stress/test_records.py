"""One hostile record takes `sample` a few seconds at most, and fits in `--memory`."""

import json
import time

import pytest
from confluent_kafka import Producer

from tests.core.privacy.test_bounded_work import nested, repeated, with_copies
from tests.stress.caps import run_capped
from tests.support.masking import masking
from tests.support.messages import batch
from tests.support.registry import FakeRegistry
from tests.support.schemas import record_schema
from tests.support.wire import varint

MB = 1_000_000
CPU_S = 8
"""This includes starting Python, and the mask check, which masks the record a second time."""

VALUES = {
    "8 MB array": lambda scale: repeated(b'{"email":"private"}', int(400_000 * scale)),
    "60 MB array": lambda scale: repeated(b"[]", int(20 * MB * scale)),
    "2,000,000 deep": lambda scale: nested(b'"private"', int(2 * MB * scale)),
    "deep and long": lambda scale: nested('"😀%s"'.encode() % (b"x" * int(8 * MB * scale)), 99),
    "broken JSON": lambda scale: repeated(b'"\1"', int(2.5 * MB * scale)),
    "logfmt": lambda scale: b"a=1 " * int(2.5 * MB * scale),
    "digit groups": lambda scale: b'{"a":"%b"}' % (b"4 " * int(4 * MB * scale)),
    "flattened name": lambda scale: b'{"%bemail":"private"}' % (b"a." * int(4 * MB * scale)),
    "JSON after a prefix": lambda scale: b'{"a":"%b"}' % (b'a {\\"email\\":1}' * int(500_000 * scale)),
    "unclosed JSON": lambda scale: b'{"a":"%b"}' % (b'a {\\"email\\":' * int(500_000 * scale)),
    "mentions": lambda scale: b'{"a":"%b"}' % ((b"email" + b"." * 75 + b"%") * int(90_000 * scale)),
    "combining marks": lambda scale: f'{{"{"".join(mark * int(MB * scale) for mark in MARKS)}":1}}'.encode(),
}
MARKS = "\u0301\u0316"
FLAGS = {
    "redact": ("--redact", "value:..email?"),
    "keep": ("--keep", "value:..id?"),
    "patterns": ("--redact-pattern", "card", "--redact-pattern", "private|x(.*y)?"),
    "sources": ("--key-by", "value:a", "--key-by", "value:a[0]", "--where", "value:a not in 2,2024-01-01"),
}


def sample(*args, directory):
    finished = run_capped("sample", *args, "--format", "json", directory=directory, cpu_s=CPU_S)
    return [json.loads(line) for line in finished.stdout.read_bytes().splitlines()]


@pytest.mark.parametrize("flags", FLAGS)
@pytest.mark.parametrize("value", VALUES)
def test_one_line_of_a_file(tmp_path, scale, value, flags):
    path = tmp_path / "input.jsonl"
    path.write_bytes(VALUES[value](scale) + b"\n")
    (snapshot,) = sample(path, *FLAGS[flags], directory=tmp_path)
    assert snapshot["seen"] == 1
    assert flags == "sources" or "private" not in json.dumps(snapshot)


FILES = {
    "element.json": lambda scale: b"[%b]" % repeated(b"[]", int(8 * MB * scale)),
    "brackets.log": lambda scale: b"[" * int(2 * MB * scale) + b"]" * int(2 * MB * scale),
    "ragged.csv": lambda scale: b"a,b\n" * 3 + b"1," * int(MB / 2 * scale),
    "repeated.csv": lambda scale: b"\n".join(cell * int(200_000 * scale) for cell in (b"a,", b"1,")),
}


@pytest.mark.parametrize("name", FILES)
def test_one_record_in_each_format_of_file(tmp_path, scale, name):
    (tmp_path / name).write_bytes(FILES[name](scale) + b"\n")
    format = ["--file-format", "csv"] * name.endswith(".csv")
    (snapshot,) = sample(tmp_path / name, *format, directory=tmp_path)
    assert snapshot["seen"] == 1


def test_a_row_of_millions_of_cells_is_refused_quickly(tmp_path, scale):
    (tmp_path / "wide.csv").write_bytes(b"a,b\n" * 3 + b"ab," * int(20 * MB * scale))
    finished = run_capped("sample", tmp_path / "wide.csv", directory=tmp_path, cpu_s=CPU_S, status=2)
    assert "line 4, has over 1,000,000 delimiters" in finished.log


def test_ten_thousand_values_and_as_many_headers_take_under_a_second(scale):
    reader, records = masking(redact=("value:a",), limit=256 << 10), batch(with_copies(int(10_000 * scale)))
    start = time.process_time()
    reader.columns(records)
    (body,), _ = reader.encode(records.records)
    assert time.process_time() - start < 1
    assert b"example" not in body
    assert b"withheld" not in body


ROWS = {"type": "array", "items": record_schema("Row", flag="boolean", nothing="null")}
TREE = 'syntax = "proto3"; message Tree { repeated Tree trees = 1; string a = 2; string b = 3; }'
SCHEMAS = {
    "AVRO": (json.dumps(ROWS), lambda size: varint(size) + bytes(size + 1)),
    "PROTOBUF": (TREE, lambda size: b"\0" + b"\x0a\0" * (size // 2)),
}


@pytest.mark.parametrize("kind", SCHEMAS)
def test_a_payload_of_millions_of_tiny_values(tmp_path, scale, kafka, kind):
    schema, payload = SCHEMAS[kind]
    topic = kafka.create_topic(partitions=1)
    producer = Producer(kafka.config | {"compression.type": "zstd", "message.max.bytes": 100 * MB})
    producer.produce(topic, b"\0\0\0\0\1" + payload(int(15 * MB * scale)))
    assert producer.flush(60) == 0
    with FakeRegistry() as registry:
        registry.add(f"{topic}-value", schema, kind)
        flags = ("--schema-registry", registry.url, "--key-by", "value:a", "--redact", "value:b?")
        (snapshot,) = sample("-b", kafka.bootstrap, "-t", topic, *flags, directory=tmp_path)
    assert (snapshot["seen"], snapshot["records"][0]["withheld"]) == (1, True)
