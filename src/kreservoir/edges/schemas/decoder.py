"""Decodes payloads to JSON with the schemas that they name, and caches a reader for each schema.

An unreadable record gets the null key, and neither an outage nor a wrong setting may change a key. So a
record is unreadable only if the fault lies with it or its schema id. If the fault would affect a whole topic,
and can be put right, the decoder raises `TopicFailure`. An outage raises `TryAgain`, and a refused login
`Failure`.
"""

import importlib
import logging
import time
from collections import defaultdict, deque
from collections.abc import Mapping

from kreservoir.core.errors import KreservoirError, TopicFailure, TryAgain
from kreservoir.core.fields import document, payload
from kreservoir.core.fields.budget import OverBudgetError
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.client import NoSchemaError, RegistryClient, status_of
from kreservoir.edges.schemas.frames import DecodedPayload, SchemaId, SchemaPayload, SchemaReader, frame_of

log = logging.getLogger(__name__)

_MAX_CACHED_SCHEMAS = 1000
_RETRY_UNKNOWN_S = 60
"""The wait before an unknown id is looked up again. A replica of the registry may merely have been behind."""
_MAX_FALSE_FRAMES = 3
"""After this many false ids in a topic's keys within `_RETRY_UNKNOWN_S`, no new id is looked up."""
_JAVA_LONG_BYTES = 8
_NO_CONTEXT = PayloadContext()

_SchemaRef = tuple[SchemaId, str | None]
"""A schema id and a subject. The same id can mean different schemas under different subjects."""


class _MissingExtraError(TryAgain):
    """The package that decodes a schema is not installed."""


class RegistryDecoder:
    """The `SchemaDecoder` for a registry. It fetches each schema once for each topic."""

    def __init__(self, config: Mapping[str, str]) -> None:
        """`config` is for confluent-kafka's `SchemaRegistryClient`. Nothing is fetched yet."""
        self._client = RegistryClient(config)
        self._readers: dict[_SchemaRef, SchemaReader] = {}
        """The least recently used reader comes first."""
        self._unusable_until: dict[_SchemaRef, float] = {}
        self._for_keys: dict[_SchemaRef, bool] = {}
        self._false_frames = defaultdict[str | None, deque[float]](lambda: deque(maxlen=_MAX_FALSE_FRAMES))
        """For each subject, the last times at which a key only looked like a frame."""
        self._problems = 0
        self._reasons: set[str] = set()
        self._guessed: set[SchemaId] = set()

    def ping(self) -> None:
        """Raise `Failure` for a wrong URL, login or certificate, and `TryAgain` if nothing answers."""
        self._client.ping()

    def decode(self, payload: bytes, context: PayloadContext = _NO_CONTEXT) -> bytes | None:
        try:
            return self._decode(payload, context)
        except TryAgain as error:
            if context.topic and (isinstance(error, _MissingExtraError) or status_of(error) == 403):
                raise TopicFailure(context.topic, str(error)) from None
            raise

    def _decode(self, payload: bytes, context: PayloadContext) -> bytes | None:
        if (frame := frame_of(payload, context)) is None:
            return payload
        ref = (frame.schema_id, context.topic and f"{context.topic}-{context.part}")
        if context.part == "key" and not (context.framed or frame.from_header):
            read = self._read_ambiguous_key(frame.body, ref, len(payload))
            if read is None:
                return payload
        elif (read := self._read(frame.body, ref)) is None:
            return None
        if read.guessed:
            self._report_guess(frame.schema_id, context)
            if context.masked:
                return None
        return read.json

    def _read(self, body: SchemaPayload, ref: _SchemaRef) -> DecodedPayload | None:
        try:
            read = self._reader(ref)
        except NoSchemaError as reason:
            self._report(f"names schema {ref[0]}, {reason}", str(reason))
            return None
        try:
            return read(body) if read else None
        except OverBudgetError:
            self._report(f"is too large, or has too many values, to be decoded with schema {ref[0]}", "size")
            return None
        except Exception as error:  # The libraries raise many types, and their messages quote the payload.
            self._report(f"does not fit its schema, {ref[0]} ({type(error).__name__})", "fit")
            return None

    def _read_ambiguous_key(self, body: SchemaPayload, ref: _SchemaRef, size: int) -> DecodedPayload | None:
        """Decode a key that may only look like a frame, as every Java Long from 2^24 to 2^55 does.

        The schema must exist and fit exactly. For an 8-byte key, it must also be meant for this topic's keys.
        """
        schema_id, subject = ref
        misses = self._false_frames[subject]
        too_many_misses = len(misses) == _MAX_FALSE_FRAMES and time.monotonic() < misses[0] + _RETRY_UNKNOWN_S
        if (too_many_misses and ref not in self._readers) or self._is_unusable(ref):
            return None
        try:
            if size == _JAVA_LONG_BYTES and not self._is_for_keys(ref):
                return None
            read = self._reader(ref)
        except (NoSchemaError, TryAgain) as error:
            # A registry with access control answers 403 for an id that does not exist.
            if isinstance(error, TryAgain) and (size != _JAVA_LONG_BYTES or status_of(error) != 403):
                raise
            self._mark_unusable(ref)
            self._for_keys.pop(ref, None)
            misses.append(time.monotonic())
            if size != _JAVA_LONG_BYTES:
                self._report(f"names schema {schema_id}, {error}", str(error))
            return None
        try:
            return read(body._replace(strict=True)) if read else None
        except Exception:  # The key only looked like a frame, so there is nothing to report.
            return None

    def _is_for_keys(self, ref: _SchemaRef) -> bool:
        if ref not in self._for_keys:
            if len(self._for_keys) >= _MAX_CACHED_SCHEMAS:
                self._for_keys.clear()
            self._for_keys[ref] = self._may_belong_to_subject(*ref)
            if not self._for_keys[ref]:
                self._false_frames[ref[1]].append(time.monotonic())
        return self._for_keys[ref]

    def _may_belong_to_subject(self, schema_id: SchemaId, subject: str | None) -> bool:
        """Return False if the schema is registered only for other topics, or for this one's other part."""
        names = [name for _, name in self._client.subjects(schema_id, subject)]
        # MirrorMaker prefixes topic names. Other naming strategies name subjects after record types.
        matches_topic = any(f".{subject}".endswith(f".{name}") for name in names)
        has_other_strategy = any(not name.endswith(("-key", "-value")) for name in names)
        return matches_topic or has_other_strategy or not names or subject is None

    def _reader(self, ref: _SchemaRef) -> SchemaReader | None:
        """Raise `NoSchemaError` if the schema proves unusable. Later calls return None for a while."""
        if (read := self._readers.pop(ref, None)) is None:
            if self._is_unusable(ref):
                return None
            try:
                read = self._load(*ref)
            except NoSchemaError:
                self._mark_unusable(ref)
                raise
            if len(self._readers) >= _MAX_CACHED_SCHEMAS:
                del self._readers[next(iter(self._readers))]
        self._readers[ref] = read
        return read

    def _is_unusable(self, ref: _SchemaRef) -> bool:
        return ref in self._unusable_until and time.monotonic() < self._unusable_until[ref]

    def _mark_unusable(self, ref: _SchemaRef) -> None:
        if len(self._unusable_until) >= _MAX_CACHED_SCHEMAS:
            self._unusable_until.clear()
        self._unusable_until[ref] = time.monotonic() + _RETRY_UNKNOWN_S

    def _load(self, schema_id: SchemaId, subject: str | None) -> SchemaReader:
        kind, schema = self._client.schema(schema_id, subject)
        if kind == "json":
            return _read_json
        if kind not in ("avro", "protobuf"):
            raise NoSchemaError(f"whose type {kind!r:.40} is not supported")
        try:
            module = importlib.import_module(f"kreservoir.edges.schemas.{kind}")
            reader: SchemaReader = module.reader_for(schema)
        except ImportError:
            problem = f"is {kind.title()}, and needs: pip install 'kreservoir[{kind}]'"
            if self._may_belong_to_subject(schema_id, subject):
                raise _MissingExtraError(
                    f"schema {schema_id} {problem}. Install that, and start again."
                ) from None
            raise NoSchemaError(f"which is another topic's. It {problem}") from None
        except (KreservoirError, NoSchemaError):
            raise
        except Exception as error:
            raise NoSchemaError(f"which cannot be parsed: {str(error)!r:.300}") from None
        return reader

    def _report(self, problem: str, reason: str) -> None:
        """Log the first problem with each reason, and the 1st, 2nd, 4th, 8th problem of all, and so on."""
        self._problems += 1
        if is_new := reason not in self._reasons and len(self._reasons) < _MAX_CACHED_SCHEMAS:
            self._reasons.add(reason)
        if is_new or self._problems.bit_count() == 1:
            log.warning("A payload is unreadable: it %s. Such warnings become rarer as they recur.", problem)

    def _report_guess(self, schema_id: SchemaId, context: PayloadContext) -> None:
        if schema_id not in self._guessed and len(self._guessed) < _MAX_CACHED_SCHEMAS:
            self._guessed.add(schema_id)
            log.warning(
                "Payloads of schema %s fit more than one of its messages, as producers number them in "
                "different ways. %s. A message that is first in a .proto file of its own leaves no doubt.",
                schema_id,
                "A mask could miss, so they are withheld" if context.masked else "The likeliest is taken",
            )


def _read_json(body: SchemaPayload) -> DecodedPayload:
    """Read a JSON Schema payload without validating it, because a sample should show what is in the topic."""
    if document.is_json(body.data):
        return DecodedPayload(body.data)
    if repaired := payload.repair_json(body.data):
        return DecodedPayload(repaired)
    raise ValueError
