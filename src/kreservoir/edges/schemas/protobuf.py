"""Protobuf as readable JSON.

It differs from the standard mapping where that would get in a user's way: fields have the names in the
`.proto` file, 64-bit integers and Confluent's decimals are numbers, and a zero is shown like any other value.
"""

import base64
import importlib
import pkgutil
import re
import subprocess
import sys
import tempfile
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401 - it loads the files a registry takes as known
import msgspec
import numpy as np
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from kreservoir.core.errors import TryAgain
from kreservoir.edges.schemas.frames import DecodedPayload, Schema, SchemaPayload, SchemaReader
from kreservoir.edges.schemas.message_index import MessageIndex, depends_on_map_entries

_encode = msgspec.json.Encoder(decimal_format="number").encode
_ROOT = "kreservoir-root.proto"
_KNOWN = ("confluent/", "google/protobuf/", "google/type/")
_SPECIAL = {
    f"google.protobuf.{n}" for n in ("Timestamp", "Duration", "FieldMask", "Struct", "Value", "ListValue")
}


def reader_for(schema: Schema) -> SchemaReader:
    files: dict[str, Any] = {}
    _collect(_ROOT, schema, files)
    counts_map_entries = True
    if depends_on_map_entries(files[_ROOT].message_type):
        registered = schema.as_registered() if schema.as_registered else schema.text
        if _parsed(registered) is None and "map_entry" not in registered:
            counts_map_entries = False
            if registered != schema.text:  # Only protoc puts the entry types where producers have them.
                del files[_ROOT]
                _collect(_ROOT, schema._replace(text=registered), files)
    index = MessageIndex(files[_ROOT], counts_map_entries=counts_map_entries)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)

    @cache
    def class_of(name: str) -> Any:
        return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))

    def to_json(body: SchemaPayload) -> DecodedPayload:
        """The first reading under which every field is known. Failing that, the usual one if it parses."""
        loose: list[Any] = []
        for names, data, usual in index.choices(body):
            parsed = [message for name in names if (message := _parse(class_of(name), data)) is not None]
            if exact := [message for message in parsed if _knows_all(message)]:
                return DecodedPayload(_encode(_message(exact[0])), guessed=bool(loose) or len(exact) > 1)
            if usual or (not loose and len(names) == 1 and data is body.data):
                loose = parsed
        if not loose or body.exactly:
            raise ValueError("it fits none of the schema's messages")
        return DecodedPayload(_encode(_message(loose[0])), guessed=len(loose) > 1)

    return to_json


def _parse(kind: Any, data: bytes) -> Any:
    try:
        return kind.FromString(data)
    except DecodeError:
        return None


def _knows_all(message: Any) -> bool:
    """Protobuf passes over unknown fields, so nearly any bytes parse as nearly any message."""
    size = message.ByteSize()
    message.DiscardUnknownFields()
    return bool(message.ByteSize() == size)


def _parsed(text: str) -> Any:
    """The descriptor that the text is in base64, or None."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _collect(name: str, schema: Schema | None, files: dict[str, Any]) -> None:
    """Add a file's descriptor to `files`, after those of its imports."""
    if name in files:
        return
    file = _known(name)
    if file is None and schema is None:
        raise ValueError(f"it imports {name}, which is not among its references")
    references = schema.references if schema else {}
    if file is None and schema:
        for imported, reference in references.items():
            _collect(imported, reference, files)
        file = _parsed(schema.text) or _compile(schema.text, files)
    for imported in file.dependency:
        _collect(imported, references.get(imported), files)
    file.name = name
    files[name] = file


@cache
def _load_known() -> None:
    """A file is in the default pool once its module is imported, and the client imports only some."""
    for package in map(importlib.import_module, ("google.protobuf", "google.type")):
        for module in pkgutil.iter_modules(package.__path__):
            if module.name.endswith("_pb2"):
                importlib.import_module(f"{package.__name__}.{module.name}")


def _known(name: str) -> Any:
    _load_known()
    # Clients disagree on where Confluent's decimal is.
    for spelling in (name, name.replace("confluent/type/", "confluent/types/")):
        try:
            if spelling.startswith(_KNOWN):
                found = descriptor_pool.Default().FindFileByName(spelling)
                return FileDescriptorProto.FromString(found.serialized_pb)
        except KeyError:
            continue
    return None


def _compile(text: str, files: dict[str, Any]) -> Any:
    """For the registries that answer with a file's text when asked for its descriptor."""
    importlib.import_module("grpc_tools")
    for imported in re.findall(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)""", text):
        if _known(imported):
            _collect(imported, None, files)
    try:
        with tempfile.TemporaryDirectory(prefix="kreservoir-") as directory:
            Path(directory, _ROOT).write_text(text, encoding="utf-8")
            Path(directory, "in").write_bytes(FileDescriptorSet(file=files.values()).SerializeToString())
            # In a process of its own, since protoc writes to standard error and may abort.
            protoc = "import sys, grpc_tools.protoc as p; sys.exit(p.main(sys.argv))"
            command = [sys.executable, "-c", protoc, "-I.", "--descriptor_set_in=in", "-oout", _ROOT]
            done = subprocess.run(command, cwd=directory, capture_output=True, timeout=60)
            if done.returncode < 0:
                raise OSError(f"protoc ended on signal {-done.returncode}")
            if done.returncode:
                raise ValueError(done.stderr.decode(errors="replace"))
            return FileDescriptorSet.FromString(Path(directory, "out").read_bytes()).file[0]
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TryAgain(f"a Protobuf schema could not be compiled in a temporary directory: {error}") from None


def _message(message: Any) -> Any:
    kind = message.DESCRIPTOR
    if kind.file.name == "google/protobuf/wrappers.proto":
        return _value(kind.fields[0], message.value)
    if kind.full_name == "confluent.type.Decimal":
        return Decimal(f"{int.from_bytes(message.value, signed=True)}E{-message.scale}")
    if kind.full_name == "google.protobuf.Any":
        return _unpack(message)
    if kind.full_name in _SPECIAL:
        try:
            return msgspec.to_builtins(json_format.MessageToDict(message), order="deterministic")
        except (ValueError, json_format.Error):
            pass  # Such as a time past the year 9999: its plain fields still say what it is.
    present = (field for field in kind.fields if not field.has_presence or message.HasField(field.name))
    return {field.name: _field(field, getattr(message, field.name)) for field in present}


def _unpack(packed: Any) -> dict[str, Any]:
    """A type that is not in the schema loses its bytes, as no --redact path could reach into them."""
    try:
        kind = packed.DESCRIPTOR.file.pool.FindMessageTypeByName(packed.type_url.rpartition("/")[2])
    except KeyError:
        return {"@type": packed.type_url}
    inner = _message(message_factory.GetMessageClass(kind).FromString(packed.value))
    return {"@type": packed.type_url, **(inner if isinstance(inner, dict) else {"value": inner})}


def _field(field: Any, value: Any) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        item = field.message_type.fields_by_name["value"]
        return {
            str(key).lower() if type(key) is bool else key: _value(item, value[key]) for key in sorted(value)
        }
    if field.is_repeated:
        return [_value(field, item) for item in value]
    return _value(field, value)


def _value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _message(value)
    if field.enum_type:
        symbol = field.enum_type.values_by_number.get(value)
        return symbol.name if symbol else value
    # 0.1, rather than the 0.10000000149011612 that a 32-bit float widens to.
    return float(str(np.float32(value))) if field.type == field.TYPE_FLOAT else value
