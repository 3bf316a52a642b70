"""Makes a reader for each schema that the registry gives, and caches it."""

import importlib
from contextlib import suppress
from dataclasses import dataclass

from kreservoir.core.errors import KreservoirError
from kreservoir.core.fields import document, payload
from kreservoir.edges.schemas.client import NoSchemaError, RegistryClient, UnusableSchemaError
from kreservoir.edges.schemas.frames import (
    DecodedPayload,
    Schema,
    SchemaId,
    SchemaPayload,
    SchemaReader,
    SchemaRef,
)

MAX_CACHED_SCHEMAS = 1000


@dataclass(slots=True)
class CachedReader:
    read: SchemaReader
    has_fitted: bool = False
    """Whether a payload has fitted the schema. Until then, the id may mean another schema to its producer."""


class SchemaReaders:
    def __init__(self, client: RegistryClient) -> None:
        self._client = client
        self.cached: dict[SchemaRef, CachedReader] = {}
        """The least recently used reader comes first."""

    def get(self, ref: SchemaRef) -> CachedReader:
        """Raise `NoSchemaError` if there is none. A failure is not cached."""
        if (reader := self.cached.pop(ref, None)) is None:
            reader = CachedReader(self._load(*ref))
            if len(self.cached) >= MAX_CACHED_SCHEMAS:
                del self.cached[next(iter(self.cached))]
        self.cached[ref] = reader
        return reader

    def may_belong_to_subject(self, schema_id: SchemaId, subject: str | None) -> bool:
        """Return False if the schema is registered only for other topics, or for this one's other part."""
        names = [name for _, name in self._client.subjects(schema_id, subject)]
        # MirrorMaker prefixes topic names. Other naming strategies name subjects after record types.
        matches_topic = any(f".{subject}".endswith(f".{name}") for name in names)
        has_other_strategy = any(not name.endswith(("-key", "-value")) for name in names)
        return matches_topic or has_other_strategy or not names or subject is None

    def _load(self, schema_id: SchemaId, subject: str | None) -> SchemaReader:
        kind, schema = self._client.schema(schema_id, subject)
        # A descriptor needs no protoc, which refuses some of the text that Confluent's registry prints. But
        # Apicurio's descriptors are always garbled, and Karapace's are invalid for a map.
        if kind == "protobuf" and not self._client.is_apicurio:
            with suppress(NoSchemaError):
                _, descriptor = self._client.schema(schema_id, subject, "serialized")
                return _reader_for(kind, descriptor._replace(as_registered=schema.text))
        return _reader_for(kind, schema)


def _reader_for(kind: str, schema: Schema) -> SchemaReader:
    if kind == "json":
        return _read_json
    if kind not in ("avro", "protobuf"):
        remedy = "Only Avro, Protobuf and JSON Schema can be decoded."
        raise UnusableSchemaError(f"whose type {kind!r:.40} is not supported", remedy)
    try:
        reader: SchemaReader = importlib.import_module(f"kreservoir.edges.schemas.{kind}").reader_for(schema)
    except ImportError:
        reason = f"which is {kind.title()}, and needs: pip install 'kreservoir[{kind}]'"
        raise UnusableSchemaError(reason, "Install that, and start again.") from None
    except KreservoirError:
        raise
    except Exception as error:
        remedy = "If the schema is valid, and has all its references, report this as a bug."
        raise UnusableSchemaError(f"which cannot be parsed: {str(error)!r:.300}", remedy) from None
    return reader


def _read_json(body: SchemaPayload) -> DecodedPayload:
    """Read a JSON Schema payload without validating it, because a sample should show what is in the topic."""
    if document.is_json(body.data):
        return DecodedPayload(body.data)
    if repaired := payload.repair_json(body.data):
        return DecodedPayload(repaired)
    raise ValueError
