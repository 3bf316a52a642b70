"""One row as Kafka Connect's converters write it: in the JSON envelope, and in Avro."""

import io
import json
from base64 import b64encode

import fastavro
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from kreservoir.edges.schemas.decoder import RegistryDecoder
from tests.support.schemas import record_schema

CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
VARIABLE_SCALE = "io.debezium.data.VariableScaleDecimal"
TWELVE_FIFTY = b"\x04\xe2"
DAY, NOON_S = 19782, 1_709_208_000
"""2024-02-29, and its noon in UTC."""

_AVRO_TYPES = {"int32": "int", "int64": "long", "string": "string", "bytes": "bytes"}


def typed(base, name=None, **parameters):
    return (
        {"type": base} | ({"name": name} if name else {}) | ({"parameters": parameters} if parameters else {})
    )


def struct(name=None, /, **fields):
    return typed("struct", name) | {"fields": [{**kind, "field": field} for field, kind in fields.items()]}


DATE, MICROS = typed("int32", DEBEZIUM + "Date"), typed("int64", DEBEZIUM + "MicroTimestamp")
MONEY = typed("bytes", CONNECT + "Decimal", scale="2")
ANY_SCALE = struct(VARIABLE_SCALE, scale=typed("int32"), value=typed("bytes"))

ORDER = struct(name=typed("string"), day=DATE, at=MICROS, total=MONEY, rate=ANY_SCALE)


def order(**changes):
    rate = {"scale": 3, "value": TWELVE_FIFTY}
    return {"name": "ann", "day": DAY, "at": NOON_S * 10**6, "total": TWELVE_FIFTY, "rate": rate} | changes


def envelope(schema, payload) -> bytes:
    return json.dumps(
        {"schema": schema, "payload": payload}, default=lambda it: b64encode(it).decode()
    ).encode()


def avro_schema(schema, name="Value"):
    if schema["type"] == "struct":
        fields = {it["field"]: ["null", avro_schema(it, it["field"].title())] for it in schema["fields"]}
        converted = record_schema(schema.get("name", name), **fields)
    else:
        converted = {"type": _AVRO_TYPES[schema["type"]]}
    return converted | {f"connect.{part}": schema[part] for part in ("name", "parameters") if part in schema}


class Envelopes:
    """`write` gives a payload, `decoder` reads it, and `prefix` begins the path of each of its fields."""

    decoder, prefix = None, "payload."
    write = staticmethod(envelope)


class Avro:
    prefix = ""

    def __init__(self, registry):
        client = SchemaRegistryClient({"url": registry.url})
        self._register = lambda schema: client.register_schema("rows", Schema(json.dumps(schema), "AVRO"))
        self.decoder = RegistryDecoder({"url": registry.url})

    def write(self, schema, payload) -> bytes:
        converted, out = avro_schema(schema), io.BytesIO()
        fastavro.schemaless_writer(out, converted, payload)
        return b"\0" + self._register(converted).to_bytes(4) + out.getvalue()
