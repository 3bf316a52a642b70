"""Payloads from confluent-kafka's own serializers."""

import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import grpc_tools
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
"""Without this, each serializer first asks an endpoint that only Confluent's registry has."""

MAPPED = """
    syntax = "proto3";
    package shop;
    message Cart {
      map<string, string> tags = 1;
      message Buyer { string email = 1; }
      message Note { string text = 1; }
    }"""
"""Producers disagree on the indexes of its nested messages."""

PROTO_FILES = {
    "cart.proto": MAPPED,
    "customer.proto": """
        syntax = "proto3";
        package shop;
        message Customer { string user_name = 1; string email = 2; }""",
    "order.proto": """
        syntax = "proto3";
        package shop;
        import "customer.proto";
        import "google/protobuf/any.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        message Ping { string id = 1; }
        message Order {
          enum State { NEW = 0; PAID = 1; }
          message Line { string sku = 1; }
          string region = 1;
          int64 total = 2;
          Customer customer = 3;
          State state = 4;
          bytes token = 5;
          google.protobuf.Timestamp placed_at = 6;
          repeated Line lines = 7;
          map<string, float> rates = 8;
          google.protobuf.Int64Value points = 9;
          google.protobuf.Any extra = 10;
        }""",
}


def record_schema(name: str, /, **fields: object) -> dict:
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


@cache
def _pool() -> descriptor_pool.DescriptorPool:
    with tempfile.TemporaryDirectory() as directory:
        for name, text in PROTO_FILES.items():
            Path(directory, name).write_text(text)
        known = Path(grpc_tools.__file__).with_name("_proto")
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{known}", "--include_imports"]
        subprocess.run([*protoc, "-oout", "order.proto", "cart.proto"], cwd=directory, check=True)
        files = descriptor_pb2.FileDescriptorSet.FromString(Path(directory, "out").read_bytes()).file
    pool = descriptor_pool.DescriptorPool()
    for file in files:
        pool.Add(file)
    return pool


def proto_class(name: str) -> type:
    return message_factory.GetMessageClass(_pool().FindMessageTypeByName(f"shop.{name}"))


class Writer:
    """Serializes for one topic, registering schemas as it goes."""

    def __init__(self, config: dict, topic: str):
        # By default the client waits for ever, and Apicurio 3 has been seen to leave a request unanswered.
        self.client = SchemaRegistryClient({"timeout": 20} | config)
        self.topic = topic

    def register(self, name: str, schema: dict | str, kind: str = "AVRO", references=()) -> SchemaReference:
        subject = f"{self.topic}-{name}"
        text = schema if isinstance(schema, str) else json.dumps(schema)
        self.client.register_schema(subject, Schema(text, kind, list(references)))
        return SchemaReference(name, subject, 1)

    def avro(self, schema, value, *, part="value", references=(), headers=None, conf=None) -> bytes:
        full = Schema(
            json.dumps({"type": schema} if isinstance(schema, str) else schema), "AVRO", list(references)
        )
        return AvroSerializer(self.client, full, conf=_BY_TOPIC | (conf or {}))(
            value, SerializationContext(self.topic, part, headers)
        )

    def json(self, schema: dict, value: object, *, part="value", references=()) -> bytes:
        full = Schema(json.dumps(schema), "JSON", list(references))
        return JSONSerializer(full, self.client, conf=_BY_TOPIC)(
            value, SerializationContext(self.topic, part)
        )

    def protobuf(self, value, *, part="value") -> bytes:
        return ProtobufSerializer(type(value), self.client, _BY_TOPIC)(
            value, SerializationContext(self.topic, part)
        )
