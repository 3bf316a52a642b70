"""Payloads written with a schema registry, decoded to JSON.

The rule throughout: only the registry's own word that a schema does not exist makes a record unreadable. Any
other failure raises, because an unreadable record gets the key null, and an outage must not change a key.
"""

import importlib
import logging
import time
from collections import defaultdict, deque
from collections.abc import Mapping

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.fields import document, payload
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.client import NoSchemaError, RegistryClient, status_of
from kreservoir.edges.schemas.frames import (
    DecodedPayload,
    Frame,
    SchemaId,
    SchemaPayload,
    SchemaReader,
    frame_of,
)

log = logging.getLogger(__name__)

_CACHED_SCHEMAS = 1000
_ASK_AGAIN_S = 60
"""About an id that the registry did not know: a replica of it may merely have been behind."""
_MAX_FALSE_FRAMES = 3
"""Ids in a topic's keys that turn out to be none, in that time. Further ones are not asked about."""
_LONG_BYTES = 8
_UNKNOWN = PayloadContext()

_Place = tuple[SchemaId, str | None]
"""An id means something only under a subject."""


def decoder_for(config: Mapping[str, str]) -> "RegistryDecoder":
    """`config` is for confluent-kafka's `SchemaRegistryClient`. Nothing is fetched yet."""
    return RegistryDecoder(RegistryClient(config))


class RegistryDecoder:
    """A `core.fields.consumed.Decoder`. Each schema is fetched once for each topic."""

    def __init__(self, api: RegistryClient) -> None:
        self._api = api
        self._readers: dict[_Place, SchemaReader] = {}
        """The one used longest ago comes first."""
        self._unusable: dict[_Place, float] = {}
        self._for_keys: dict[_Place, bool] = {}
        self._false_frames: dict[str | None, deque[float]] = defaultdict(
            lambda: deque(maxlen=_MAX_FALSE_FRAMES)
        )
        self._problems = 0
        self._guessed: set[SchemaId] = set()

    def ping(self) -> None:
        """Raise `Failure` for a wrong URL, login or certificate, and `TryAgain` if nothing answers."""
        self._api.ping()

    def decode(self, payload: bytes, context: PayloadContext = _UNKNOWN) -> bytes | None:
        if (frame := frame_of(payload, context)) is None:
            return payload
        place = (frame.schema_id, context.topic and f"{context.topic}-{context.part}")
        if context.part == "key" and not (context.framed or frame.declared):
            read = self._read_doubtful_key(frame, place, len(payload))
            if read is None:
                return payload
        elif (read := self._read(frame.body, place)) is None:
            return None
        if read.guessed:
            self._report_guess(frame.schema_id, context)
            if context.masked:
                return None
        return read.json

    def _read(self, body: SchemaPayload, place: _Place) -> DecodedPayload | None:
        try:
            read = self._reader(place)
        except NoSchemaError as reason:
            self._report(f"names schema {place[0]}, {reason}")
            return None
        try:
            return read(body) if read else None
        except Exception as error:  # The libraries' errors are legion, and their messages quote the payload.
            self._report(f"does not fit its schema, {place[0]} ({type(error).__name__})")
            return None

    def _read_doubtful_key(self, frame: Frame, place: _Place, size: int) -> DecodedPayload | None:
        """A binary key can begin like a frame, and every Java Long from 2^24 to 2^55 does.

        So the schema must exist and fit exactly, and for eight bytes it must be one for this topic's keys.
        """
        misses = self._false_frames[place[1]]
        wary = len(misses) == _MAX_FALSE_FRAMES and time.monotonic() < misses[0] + _ASK_AGAIN_S
        if (wary and place not in self._readers) or self._is_unusable(place):
            return None
        try:
            if size == _LONG_BYTES and not self._is_for_keys(place):
                return None
            read = self._reader(place)
        except (NoSchemaError, Failure) as error:
            # With access control, an id that does not exist is also one that nobody may read.
            if isinstance(error, Failure) and (size != _LONG_BYTES or status_of(error) != 403):
                raise
            self._set_aside(place)
            self._for_keys.pop(place, None)
            misses.append(time.monotonic())
            if size != _LONG_BYTES:
                self._report(f"names schema {place[0]}, {error}")
            return None
        try:
            return read(frame.body._replace(exactly=True)) if read else None
        except Exception:  # As in `_read`, but no fault.
            return None

    def _is_for_keys(self, place: _Place) -> bool:
        if place not in self._for_keys:
            subject = place[1] or "-key"
            names = [name for _, name in self._api.subjects(*place)]
            # A mirror puts its cluster before the topic's name. Other strategies name subjects after records.
            ours = [
                it for it in names if f".{subject}".endswith(f".{it}") or not it.endswith(("-key", "-value"))
            ]
            if len(self._for_keys) >= _CACHED_SCHEMAS:
                self._for_keys.clear()
            self._for_keys[place] = bool(ours or not names or place[1] is None)
            if not self._for_keys[place]:
                self._false_frames[place[1]].append(time.monotonic())
        return self._for_keys[place]

    def _reader(self, place: _Place) -> SchemaReader | None:
        """None while it is known to be unusable. Raises `NoSchemaError` when it finds that out."""
        if (read := self._readers.pop(place, None)) is None:
            if self._is_unusable(place):
                return None
            try:
                read = self._load(*place)
            except NoSchemaError:
                self._set_aside(place)
                raise
            if len(self._readers) >= _CACHED_SCHEMAS:
                del self._readers[next(iter(self._readers))]
        self._readers[place] = read
        return read

    def _is_unusable(self, place: _Place) -> bool:
        return place in self._unusable and time.monotonic() < self._unusable[place]

    def _set_aside(self, place: _Place) -> None:
        if len(self._unusable) >= _CACHED_SCHEMAS:
            self._unusable.clear()
        self._unusable[place] = time.monotonic() + _ASK_AGAIN_S

    def _load(self, schema_id: SchemaId, subject: str | None) -> SchemaReader:
        kind, schema = self._api.schema(schema_id, subject)
        if kind == "json":
            return _read_json
        if kind not in ("avro", "protobuf"):
            raise NoSchemaError(f"whose type {kind!r:.40} is not supported")
        try:
            reader: SchemaReader = importlib.import_module(f"kreservoir.edges.schemas.{kind}").reader_for(
                schema
            )
        except ImportError:
            raise Failure(
                f"schema {schema_id} is {kind.title()}, which needs: pip install 'kreservoir[{kind}]'"
            ) from None
        except (KreservoirError, NoSchemaError):
            raise
        except Exception as error:
            raise NoSchemaError(f"which cannot be parsed: {str(error)!r:.300}") from None
        return reader

    def _report(self, problem: str) -> None:
        """Log the first, and then one each time their number has doubled."""
        self._problems += 1
        if self._problems.bit_count() == 1:
            log.warning("A payload is unreadable: it %s. Such warnings become rarer as they recur.", problem)

    def _report_guess(self, schema_id: SchemaId, context: PayloadContext) -> None:
        if schema_id not in self._guessed and len(self._guessed) < _CACHED_SCHEMAS:
            self._guessed.add(schema_id)
            log.warning(
                "Payloads of schema %s fit more than one of its messages, as producers number them in "
                "different ways. %s. A message that is first in a .proto file of its own leaves no doubt.",
                schema_id,
                "A mask could miss, so they are withheld" if context.masked else "The likeliest is taken",
            )


def _read_json(body: SchemaPayload) -> DecodedPayload:
    """It is not validated: a sample should show what is in the topic."""
    if document.is_json(body.data):
        return DecodedPayload(body.data)
    if mended := payload.repair_json(body.data):
        return DecodedPayload(mended)
    raise ValueError
