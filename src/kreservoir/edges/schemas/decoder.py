"""Decodes payloads to JSON with the schemas that they name.

An unreadable record gets the null key, and no trouble with the registry may change a key. So a record is
unreadable only if `Triage` finds that the fault lies with it. Otherwise the decoder raises `TopicFailure`. An
outage raises `TryAgain`, and a refused login `Failure`.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence

from kreservoir.core.fields.budget import OverBudgetError
from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.core.records import Batch
from kreservoir.edges.schemas.client import NoSchemaError, RegistryClient
from kreservoir.edges.schemas.frames import DecodedPayload, SchemaId, SchemaPayload, SchemaRef, frame_of
from kreservoir.edges.schemas.keys import AmbiguousKeys
from kreservoir.edges.schemas.readers import MAX_CACHED_SCHEMAS, SchemaReaders
from kreservoir.edges.schemas.triage import ACCEPT_PROPERTY, Triage, parse_accepted

log = logging.getLogger(__name__)

_NO_CONTEXT = PayloadContext()

SharedClients = dict[frozenset[tuple[str, str]], RegistryClient]
"""The samplers of a deployment share one client, and its connection, for each configuration."""


class RegistryDecoder:
    """The `SchemaDecoder` for a registry. It fetches each schema once for each topic."""

    def __init__(
        self,
        config: Mapping[str, str],
        now: Callable[[], float] = time.monotonic,
        shared_clients: SharedClients | None = None,
    ) -> None:
        """Apart from `ACCEPT_PROPERTY`, `config` is for confluent-kafka's client. Nothing is fetched yet."""
        config = dict(config)
        self._accepted = parse_accepted(config.pop(ACCEPT_PROPERTY, ""))
        if shared_clients is None:
            self._client = RegistryClient(config)
        else:
            settings = frozenset(config.items())
            self._client = shared_clients.get(settings) or RegistryClient(config, probes_in_background=True)
            shared_clients[settings] = self._client
        self._readers = SchemaReaders(self._client)
        self._triage = Triage(self._client, self._readers, self._accepted, now)
        self._keys = AmbiguousKeys(self._client, self._readers, self._triage, self._report, now)
        self._problems = 0
        self._reasons: set[str] = set()
        self._guessed: set[SchemaId] = set()

    def ping(self) -> None:
        """Raise `Failure` for a wrong URL, login or certificate, and `TryAgain` if nothing answers."""
        self._client.ping()

    def look_ahead(self, batches: Sequence[Batch]) -> None:
        """Take the records that are about to be decoded, as evidence in case one of them cannot be."""
        self._triage.look_ahead(batches)

    def decode(self, payload: bytes, context: PayloadContext = _NO_CONTEXT) -> bytes | None:
        if (frame := frame_of(payload, context)) is None:
            self._triage.topics_with_plain[context.part].add(context.topic)
            return payload
        subject = context.topic and f"{context.topic}-{context.part}"
        if subject in self._accepted:
            return payload
        ref = (frame.schema_id, subject)
        if context.part == "key" and not (context.framed or frame.from_header):
            read = self._keys.read(payload, frame.body, ref, context)
            if read is None:
                return payload
        elif (read := self._read(frame.body, ref, context)) is None:
            return None
        if read.guessed:
            self._report_guess(frame.schema_id, context)
            if context.masked:
                return None
        return read.json

    def _read(self, body: SchemaPayload, ref: SchemaRef, context: PayloadContext) -> DecodedPayload | None:
        if self._triage.missing and ref in self._triage.missing:
            return None
        try:
            reader = self._readers.get(ref)
        except NoSchemaError as error:
            self._triage.judge_missing(ref, context, error)
            self._report(f"names schema {ref[0]}, {error}", str(error))
            return None
        try:
            read = reader.read(body)
        except OverBudgetError:
            self._report(f"is too large, or has too many values, to be decoded with schema {ref[0]}", "size")
            return None
        except Exception as error:  # The libraries raise many types, and their messages quote the payload.
            cause = type(error).__name__
        else:
            reader.has_fitted = True
            return read
        self._triage.judge_misfit(ref, context, reader)
        self._report(f"does not fit its schema, {ref[0]} ({cause})", "fit")
        return None

    def _report(self, problem: str, reason: str) -> None:
        """Log the first problem with each reason, and the 1st, 2nd, 4th, 8th problem of all, and so on."""
        self._problems += 1
        if is_new := reason not in self._reasons and len(self._reasons) < MAX_CACHED_SCHEMAS:
            self._reasons.add(reason)
        if is_new or self._problems.bit_count() == 1:
            log.warning("A payload is unreadable: it %s. Such warnings become rarer as they recur.", problem)

    def _report_guess(self, schema_id: SchemaId, context: PayloadContext) -> None:
        if schema_id not in self._guessed and len(self._guessed) < MAX_CACHED_SCHEMAS:
            self._guessed.add(schema_id)
            log.warning(
                "Payloads of schema %s fit more than one of its messages, as producers number them in "
                "different ways. %s. A message that is first in a .proto file of its own leaves no doubt.",
                schema_id,
                "A mask could miss, so they are withheld" if context.masked else "The likeliest is taken",
            )
