"""Payloads written with a schema registry, decoded to JSON.

The rule throughout: only the registry's own word that a schema does not exist makes a record unreadable. Any
other failure raises, because an unreadable record gets the key null, and an outage must not change a key.
"""

import importlib
import logging
import re
import ssl
import time
import uuid
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from kreservoir.core.errors import BadSettings, Failure, KreservoirError, TryAgain
from kreservoir.core.fields import document

log = logging.getLogger(__name__)

Reader = Callable[[bytes], bytes]
"""Turns the bytes after a schema's id into JSON. It raises anything at all if they do not fit the schema."""

_CACHED_SCHEMAS = 1000
_ASK_AGAIN_S = 60
"""About an id that the registry did not know: a replica of it may merely have been behind."""

# The stages retry, and stay responsive meanwhile. The client would retry in silence, and wait without end.
_DEFAULTS: dict[str, object] = {"timeout": 5, "max.retries": 0}
_NUMERIC = re.compile(r"timeout|max\.retries|retries\..*\.ms|cache\..*")
_NO_SUCH_ID = 2**31 - 1


class Schema(NamedTuple):
    text: str
    references: Mapping[str, "Schema"]


class _Unusable(Exception):
    """The registry has answered, and there is no schema to be had."""


def decoder_for(config: Mapping[str, str]) -> "Registry":
    """`config` is for confluent-kafka's `SchemaRegistryClient`. Nothing is fetched yet."""
    try:
        from confluent_kafka.schema_registry import SchemaRegistryClient
    except ImportError:
        raise BadSettings(
            "--schema-registry needs an extra: pip install 'kreservoir[avro]', "
            "or [protobuf], [json-schema] or [all]"
        ) from None
    try:
        client = SchemaRegistryClient(_DEFAULTS | {name: _typed(name, it) for name, it in config.items()})
    except (ValueError, TypeError, OSError) as error:
        about = "its TLS files cannot be loaded: " if isinstance(error, OSError) else ""
        raise BadSettings(f"--schema-registry: {about}{_without_logins(str(error))}") from None
    return Registry(client, _without_logins(config["url"]))


def _typed(name: str, value: str) -> object:
    """Properties arrive as text, and the client insists on numbers."""
    if not _NUMERIC.fullmatch(name):
        return value
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", value):
        raise ValueError(f"schema.registry.{name} must be a number, not {value!r}")
    return float(value)


class Registry:
    """A `core.consumed.Decoder`. Each schema is fetched once."""

    def __init__(self, client: Any, url: str) -> None:
        self._client = client
        self._name = f"the schema registry at {url}"
        self._reader = lru_cache(_CACHED_SCHEMAS)(self._load)
        self._unusable: dict[int | uuid.UUID, float] = {}
        self._problems = 0

    def ping(self) -> None:
        """Raise `Failure` for a wrong URL, login or certificate, and `TryAgain` if nothing answers."""
        try:
            self._ask(lambda: self._client.get_schema(_NO_SUCH_ID))
        except _Unusable:
            # No such schema: the expected answer, and one that needs no more permission than decoding does.
            return
        except TryAgain as error:
            status = _status(error) or 503
            if status < 500 and status not in (408, 429):
                raise Failure(f"{error}. Check that --schema-registry is the URL of its API.") from None
            if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in _causes(error)):
                raise Failure(f"{error}. Set schema.registry.ssl.ca.location in the -F file.") from None
            raise
        except Failure as error:
            # With access control, an id that does not exist is also one that nobody may read.
            if _status(error) != 403:
                raise

    def decode(self, payload: bytes, header: bytes | None = None) -> bytes | None:
        framed = header + payload if header else payload
        schema_id: int | uuid.UUID
        if header and header[0] == 1 and len(header) >= 17:
            schema_id, data = uuid.UUID(bytes=framed[1:17]), framed[17:]
        elif len(framed) >= 5 and 0 < (schema_id := int.from_bytes(framed[:5])) < 2**31:
            data = framed[5:]
        else:
            return payload

        if self._unusable and time.monotonic() < self._unusable.get(schema_id, 0):
            return None
        try:
            read = self._reader(schema_id)
        except _Unusable as reason:
            if len(self._unusable) >= _CACHED_SCHEMAS:
                self._unusable.clear()
            self._unusable[schema_id] = time.monotonic() + _ASK_AGAIN_S
            self._report(f"names schema {schema_id}, {reason}")
            return None
        try:
            return read(data)
        except Exception as error:  # The libraries' errors are legion, and their messages quote the payload.
            self._report(f"does not fit its schema, {schema_id} ({type(error).__name__})")
            return None

    def _load(self, schema_id: int | uuid.UUID) -> Reader:
        found = self._by_id(schema_id)
        kind = (found.schema_type or "AVRO").lower()
        if kind == "json":
            return _read_json
        if kind not in ("avro", "protobuf"):
            raise _Unusable(f"whose type {kind!r:.40} is not supported")
        try:
            module = importlib.import_module(f"kreservoir.edges.schemas.{kind}")
            reader: Reader = module.reader_for(self._resolve(found, {}))
        except ImportError:
            raise Failure(
                f"schema {schema_id} is {kind.title()}, which needs: pip install 'kreservoir[{kind}]'"
            ) from None
        except (KreservoirError, _Unusable):
            raise
        except Exception as error:
            raise _Unusable(f"which cannot be parsed: {str(error)!r:.300}") from None
        return reader

    def _by_id(self, schema_id: int | uuid.UUID) -> Any:
        if isinstance(schema_id, int):
            return self._ask(lambda: self._client.get_schema(schema_id, fmt="serialized"))
        try:
            return self._ask(lambda: self._client.get_schema_by_guid(str(schema_id), "serialized"))
        except TryAgain as error:
            # A registry from before GUIDs has no such endpoint. If it is up, it has no such schema either.
            if _status(error) == 404:
                self._by_id(_NO_SUCH_ID)
            raise

    def _resolve(self, found: Any, resolved: dict[tuple[str, int], Schema]) -> Schema:
        references = {}
        for reference in found.references or ():
            version = (reference.subject, reference.version)
            if version not in resolved:
                resolved[version] = self._resolve(self._version(*version), resolved)
            references[reference.name] = resolved[version]
        return Schema(found.schema_str, references)

    def _version(self, subject: str, version: int) -> Any:
        return self._ask(lambda: self._client.get_version(subject, version, True, "serialized").schema)

    def _ask(self, request: Callable[[], Any]) -> Any:
        """The client's schema that `request` fetches."""
        try:
            found = request()
        except Exception as error:
            status, code = getattr(error, "http_status_code", None), getattr(error, "error_code", None)
            # A bare 404 can come from a proxy whose registry is down. These codes are the registry's own.
            if code in (40401, 40402, 40403, 42201):
                raise _Unusable(f"which {self._name} does not have, or not in full") from None
            if status in (401, 403):
                raise Failure(
                    f"{self._name} refused us (HTTP {status}). Set KRESERVOIR_SCHEMA_REGISTRY_AUTH "
                    "to the USER:PASSWORD of an account that may read the topics' schemas."
                ) from None
            cause = f"HTTP {status}" if status else _without_logins(f"{type(error).__name__}: {error}")[:200]
            raise TryAgain(f"{self._name} is not answering as it should: {cause!r}") from None
        if not isinstance(found.schema_str, str):
            self._client.clear_caches()
            raise TryAgain(f"{self._name} is not answering as it should: its answer holds no schema")
        return found

    def _report(self, problem: str) -> None:
        """Log the first, and then one each time their number has doubled."""
        self._problems += 1
        if self._problems.bit_count() == 1:
            log.warning("A payload is unreadable: it %s. Such warnings become rarer as they recur.", problem)


def _read_json(data: bytes) -> bytes:
    """It is not validated: a sample should show what is in the topic."""
    if not document.is_json(data):
        raise ValueError
    return data


def _without_logins(text: str) -> str:
    return re.sub(r"[^\s,/]*@", "", text)


def _status(error: KreservoirError) -> int | None:
    """Of the HTTP response that `Registry._ask` made this error of."""
    return getattr(error.__context__, "http_status_code", None)


def _causes(error: BaseException | None) -> list[BaseException]:
    return [error, *_causes(error.__cause__ or error.__context__)] if error else []
