"""Decodes Protobuf to readable JSON.

The result differs from the standard JSON mapping, to be easier to query: fields have the names in the
`.proto` file, 64-bit integers and Confluent's decimals are numbers, and a zero is shown like any other value.

A payload should begin with a count and that many indexes, as zigzag varints, which say which of the file's
messages it holds. Each index selects a message that is nested in the one before. Producers differ:

    Python, Go, .NET    They count the entry types that protoc generates for maps.
    Java                It counts those only if the registered schema lists them, as a descriptor does.
    .NET                Some releases reverse the indexes, and older ones leave out the zigzag.
    JavaScript          Some producers write no index at all.
    Apicurio            It writes the message's name instead, or in front of the indexes.
"""

import base64
import importlib
import pkgutil
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import confluent_kafka.schema_registry.protobuf  # noqa: F401 - it loads the files a registry takes as known
import msgspec
import numpy as np
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from kreservoir.core.errors import TryAgain
from kreservoir.core.fields import logical
from kreservoir.core.fields.budget import Budget
from kreservoir.edges.schemas import wire
from kreservoir.edges.schemas.frames import (
    MAX_DECODE_STEPS,
    DecodedPayload,
    Schema,
    SchemaPayload,
    SchemaReader,
)

_encode = msgspec.json.Encoder().encode
_MAX_INDEXES = 32
_ROOT = "kreservoir-root.proto"
_WELL_KNOWN_PREFIXES = ("confluent/", "google/protobuf/", "google/type/")
_STANDARD_JSON_NAMES = ("Timestamp", "Duration", "FieldMask", "Struct", "Value", "ListValue")
_STANDARD_JSON_TYPES = {f"google.protobuf.{name}" for name in _STANDARD_JSON_NAMES}


class _MessageCandidates(NamedTuple):
    """The messages that fit one producer convention, the likeliest first, and the bytes to parse."""

    names: tuple[str, ...]
    data: bytes
    is_standard: bool = False


class _MessageIndex:
    def __init__(self, file: Any, *, counts_map_entries: bool) -> None:
        """Set `counts_map_entries` if every producer of this schema is known to count map entry types."""
        self._file = file
        self._counts_map_entries = counts_map_entries
        self._by_indexes = lru_cache(256)(self._names_at)
        self._top_level = tuple(self._full_name([message.name]) for message in file.message_type)

    def candidates(self, body: SchemaPayload) -> Iterator[_MessageCandidates]:
        """Yield the candidates under each convention, from the standard one to the rarest."""
        data = body.data
        if body.message and (named := self._by_simple_name(body.message)):
            yield from _named_candidates(named, data)
            return
        if found := _read_indexes(data, zigzag=True):
            indexes, rest = found
            yield _MessageCandidates(self._by_indexes(indexes), rest, is_standard=True)
            if len(indexes) > 1:
                yield _MessageCandidates(self._by_indexes(indexes[::-1]), rest)
        # Apicurio writes the name as a message of one string, with the message's length in front.
        if len(data) > 3 and data[1] == 0x0A and data[0] == data[2] + 2:
            end = data[0] + 1
            yield from _named_candidates(
                self._by_simple_name(data[3:end].decode(errors="replace")), data[end:]
            )
        if found := _read_indexes(data, zigzag=False):
            yield _MessageCandidates(self._by_indexes(found[0]), found[1])
        yield _MessageCandidates(self._top_level, data)

    def _by_simple_name(self, name: str) -> tuple[str, ...]:
        """Find top-level messages by their simple name. Apicurio's headers may hold a Java class name."""
        simple = name.replace("$", ".").rpartition(".")[2]
        return tuple(full for full in self._top_level if full.rpartition(".")[2] == simple)

    def _names_at(self, indexes: tuple[int, ...]) -> tuple[str, ...]:
        counted, uncounted = self._name_at(indexes, counting=True), self._name_at(indexes, counting=False)
        if self._counts_map_entries and counted:
            return (counted,)
        return tuple(dict.fromkeys(filter(None, (uncounted, counted))))

    def _name_at(self, indexes: tuple[int, ...], *, counting: bool) -> str | None:
        names, messages = [], self._file.message_type
        for index in indexes:
            messages = [message for message in messages if counting or not message.options.map_entry]
            if index >= len(messages) or messages[index].options.map_entry:
                return None
            names.append(messages[index].name)
            messages = messages[index].nested_type
        return self._full_name(names)

    def _full_name(self, names: list[str]) -> str:
        return ".".join([self._file.package, *names]).lstrip(".")


def _depends_on_map_entries(messages: Any) -> bool:
    """Whether any message has a map entry type as a sibling, so that producers may number it differently."""
    kinds = {message.options.map_entry for message in messages}
    return len(kinds) > 1 or any(_depends_on_map_entries(message.nested_type) for message in messages)


def _named_candidates(names: tuple[str, ...], data: bytes) -> Iterator[_MessageCandidates]:
    """The name says which message it is, so any indexes that follow it are only skipped."""
    yield _MessageCandidates(names, data)
    if found := _read_indexes(data, zigzag=True):
        yield _MessageCandidates(names, found[1])


def _read_indexes(data: bytes, *, zigzag: bool) -> tuple[tuple[int, ...], bytes] | None:
    numbers: list[int] = []
    number = shift = 0
    for size, byte in enumerate(data[: 3 * _MAX_INDEXES], 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte >= 0x80:
            continue
        if zigzag and number % 2:
            return None
        numbers.append(number >> zigzag)
        number = shift = 0
        if len(numbers) > numbers[0]:
            return tuple(numbers[1:]) or (0,), data[size:]
    return None


def reader_for(schema: Schema) -> SchemaReader:
    files: dict[str, Any] = {}
    _collect(_ROOT, schema, files)
    counts_map_entries = True
    if _depends_on_map_entries(files[_ROOT].message_type):
        registered = schema.as_registered or schema.text
        if _parse_descriptor(registered) is None and "map_entry" not in registered:
            counts_map_entries = False
            if registered != schema.text:  # Only protoc puts the entry types where producers have them.
                del files[_ROOT]
                _collect(_ROOT, schema._replace(text=registered), files)
    index = _MessageIndex(files[_ROOT], counts_map_entries=counts_map_entries)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)
    most_fields = max(_most_fields(file.message_type) for file in files.values())

    @cache
    def class_of(name: str) -> Any:
        return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))

    def to_json(body: SchemaPayload) -> DecodedPayload:
        """Use the first message type that knows every field, or else the standard one if it parses."""
        inexact: list[Any] = []
        budget = Budget(MAX_DECODE_STEPS)
        # A nested message takes at least two bytes, so a small payload cannot be over its budget.
        is_small = len(body.data) * (most_fields + 2) <= 2 * MAX_DECODE_STEPS
        for names, data, is_standard in index.candidates(body):
            attempts = (_parse(class_of(name), data, None if is_small else budget) for name in names)
            parsed = [message for message in attempts if message is not None]
            if exact := [message for message in parsed if _knows_all_fields(message)]:
                guessed = bool(inexact) or len(exact) > 1
                return DecodedPayload(_encode(_message(exact[0], budget)), guessed)
            if is_standard or (not inexact and len(names) == 1 and data is body.data):
                inexact = parsed
        if not inexact or body.strict:
            raise ValueError("it fits none of the schema's messages")
        return DecodedPayload(_encode(_message(inexact[0], budget)), guessed=len(inexact) > 1)

    return to_json


def _most_fields(messages: Any) -> int:
    return max((max(len(each.field), _most_fields(each.nested_type)) for each in messages), default=0)


def _parse(kind: Any, data: bytes, budget: Budget | None) -> Any:
    if budget:
        wire.charge(kind.DESCRIPTOR, data, budget)
    try:
        return kind.FromString(data)
    except DecodeError:
        return None


def _knows_all_fields(message: Any) -> bool:
    """Whether no field is unknown. Protobuf skips unknown fields, so most bytes parse as most messages."""
    size = message.ByteSize()
    message.DiscardUnknownFields()
    return bool(message.ByteSize() == size)


def _parse_descriptor(text: str) -> Any:
    """Parse the text as a base64 file descriptor, or return None if it is not one."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _collect(name: str, schema: Schema | None, files: dict[str, Any]) -> None:
    """Add a file's descriptor to `files`, after those of its imports."""
    if name in files:
        return
    file = _well_known_file(name)
    references = schema.references if schema else {}
    if file is None:
        if schema is None:
            raise ValueError(f"it imports {name}, which is not among its references")
        for imported, reference in references.items():
            _collect(imported, reference, files)
        file = _parse_descriptor(schema.text) or _compile(schema.text, files)
    for imported in file.dependency:
        _collect(imported, references.get(imported), files)
    file.name = name
    files[name] = file


@cache
def _load_well_known() -> None:
    """Import every well-known file into the default pool. Confluent's client imports only some."""
    for package in map(importlib.import_module, ("google.protobuf", "google.type")):
        for module in pkgutil.iter_modules(package.__path__):
            if module.name.endswith("_pb2"):
                importlib.import_module(f"{package.__name__}.{module.name}")


def _well_known_file(name: str) -> Any:
    _load_well_known()
    # Clients disagree on where Confluent's decimal is.
    for path in (name, name.replace("confluent/type/", "confluent/types/")):
        if path.startswith(_WELL_KNOWN_PREFIXES):
            with suppress(KeyError):
                found = descriptor_pool.Default().FindFileByName(path)
                return FileDescriptorProto.FromString(found.serialized_pb)
    return None


def _compile(text: str, files: dict[str, Any]) -> Any:
    """Compile a .proto file, given the descriptors of its imports."""
    importlib.import_module("grpc_tools")
    for imported in re.findall(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)""", text):
        if _well_known_file(imported):
            _collect(imported, None, files)
    imports = FileDescriptorSet(file=files.values()).SerializeToString()
    return FileDescriptorSet.FromString(_run_protoc(text, imports)).file[0]


@lru_cache(256)
def _run_protoc(text: str, imports: bytes) -> bytes:
    """The result is cached, because the versions of a schema share most of the files that they import."""
    try:
        with tempfile.TemporaryDirectory(prefix="kreservoir-") as directory:
            Path(directory, _ROOT).write_text(text, encoding="utf-8")
            Path(directory, "in").write_bytes(imports)
            # protoc runs in its own process, because it writes to standard error and may abort.
            protoc = "import sys, grpc_tools.protoc as p; sys.exit(p.main(sys.argv))"
            command = [sys.executable, "-c", protoc, "-I.", "--descriptor_set_in=in", "-oout", _ROOT]
            done = subprocess.run(command, cwd=directory, capture_output=True, timeout=60)
            if done.returncode < 0:
                raise OSError(f"protoc ended on signal {-done.returncode}")
            if done.returncode:
                raise ValueError(done.stderr.decode(errors="replace"))
            return Path(directory, "out").read_bytes()
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TryAgain(f"a Protobuf schema could not be compiled in a temporary directory: {error}") from None


def _message(message: Any, budget: Budget) -> Any:
    kind = message.DESCRIPTOR
    if kind.file.name == "google/protobuf/wrappers.proto":
        return _value(kind.fields[0], message.value, budget)
    if kind.full_name == "confluent.type.Decimal":
        decimal = logical.named("decimal", str(message.scale))
        if decimal and (json := decimal.json(message.value)):
            return msgspec.Raw(json)
    if kind.full_name == "google.protobuf.Any":
        return _unpack_any(message, budget)
    if kind.full_name in _STANDARD_JSON_TYPES:
        try:
            return msgspec.to_builtins(json_format.MessageToDict(message), order="deterministic")
        except (ValueError, json_format.Error):
            pass  # For example, a time is past the year 9999. Its plain fields are shown instead.
    present = (field for field in kind.fields if not field.has_presence or message.HasField(field.name))
    return {field.name: _field(field, getattr(message, field.name), budget) for field in present}


def _unpack_any(packed: Any, budget: Budget) -> dict[str, Any]:
    """Unpack an Any. If its type is not in the schema, drop its bytes, which --redact could not mask."""
    try:
        kind = packed.DESCRIPTOR.file.pool.FindMessageTypeByName(packed.type_url.rpartition("/")[2])
    except KeyError:
        return {"@type": packed.type_url}
    wire.charge(kind, packed.value, budget)
    inner = _message(message_factory.GetMessageClass(kind).FromString(packed.value), budget)
    return {"@type": packed.type_url, **(inner if isinstance(inner, dict) else {"value": inner})}


def _field(field: Any, value: Any, budget: Budget) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        item = field.message_type.fields_by_name["value"]
        return {
            str(key).lower() if type(key) is bool else key: _value(item, value[key], budget)
            for key in sorted(value)
        }
    if field.is_repeated:
        return [_value(field, item, budget) for item in value]
    return _value(field, value, budget)


def _value(field: Any, value: Any, budget: Budget) -> Any:
    if field.message_type:
        return _message(value, budget)
    if field.enum_type:
        symbol = field.enum_type.values_by_number.get(value)
        return symbol.name if symbol else value
    # Return 0.1 rather than the 0.10000000149011612 that a 32-bit float widens to.
    return float(str(np.float32(value))) if field.type == field.TYPE_FLOAT else value
