"""Tells a bad record from trouble with the registry, when a payload cannot be decoded.

A bad record is counted, often under the key null, and that cannot be undone. The registry's answer does not
say whose fault it is: "not found" is also what a wrong registry says, or a replica that is behind, or
Karapace to an account that lacks a permission. So the topic's other records decide:

    what is found                                                               verdict
    The schema exists, may be this topic's, and cannot be used.                 trouble
    Three records name the id, and its schema is missing or fits none of them.  trouble
    Nothing shows that the registry serves this topic.                          trouble
    None of these.                                                              a bad record

Trouble raises `TopicFailure`, which pauses the topic. A new problem first raises `TryAgain` for `_HOLD_S`.
That lets a replica of the registry catch up, and lets more records arrive.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NoReturn

from kreservoir.core.errors import BadSettings, TopicFailure, TryAgain
from kreservoir.core.fields.payload_reader import PayloadContext, headers_of
from kreservoir.core.records import Batch
from kreservoir.edges.schemas.client import NoSchemaError, RegistryClient, UnusableSchemaError
from kreservoir.edges.schemas.frames import GlobalId, SchemaId, SchemaPayload, SchemaRef, frame_of
from kreservoir.edges.schemas.readers import MAX_CACHED_SCHEMAS, CachedReader, SchemaReaders

ACCEPT_PROPERTY = "accept.unreadable"
_MANY = 3
"""This many records with the same id are no accident."""

_HOLD_S = 5.0
_BETWEEN_HOLDS_S = 600.0
"""A hold delays all of a sampler's topics, so a steady trickle of bad records gets one only this often."""
_MAX_WITNESSES = 3
_ACCEPTED = re.compile(r"[\w.-]+-(key|value)(:[0-9a-f-]+)?", re.ASCII)

_Survey = dict[SchemaId | None, dict[tuple[int, int], SchemaPayload]]
"""A subject's payloads by their schema id, and then by partition and offset. Plain ones are under None."""


def parse_accepted(text: str) -> frozenset[str]:
    """Parse the list of subjects, and of subjects with an id, whose payloads may stay undecoded."""
    entries = frozenset(entry.strip() for entry in text.split(",")) - {""}
    for entry in sorted(entries):
        if not _ACCEPTED.fullmatch(entry):
            raise BadSettings(
                f"schema.registry.{ACCEPT_PROPERTY} takes TOPIC-value or TOPIC-key, each with or without "
                f":SCHEMA_ID, such as orders-value:17,legacy-key. {entry!r:.100} is neither."
            )
    return entries


class Triage:
    def __init__(
        self,
        client: RegistryClient,
        readers: SchemaReaders,
        accepted: frozenset[str],
        now: Callable[[], float],
    ) -> None:
        self.topics_with_plain: dict[str, set[str | None]] = {"key": set(), "value": set()}
        """The topics in which a key, or a value, had no schema id, and so needed no registry."""
        self._client = client
        self._readers = readers
        self._accepted = accepted
        self._now = now
        self._named_by: dict[SchemaRef, set[tuple[int, int]]] = {}
        """For each id that failed, the partitions and offsets of the first records that named it."""
        self._hold_until: dict[SchemaRef, float] = {}
        self._no_hold_until: dict[str | None, float] = {}
        self.look_ahead(())

    def look_ahead(self, batches: Sequence[Batch]) -> None:
        """Begin a batch. No verdict outlasts its batch, because the registry may have the schema by now."""
        self.missing: set[SchemaRef] = set()
        """The ids that only bad records name, which need not be looked up again for this batch."""
        self._misfits: set[SchemaRef] = set()
        self._batches = batches
        self._surveys: dict[str, _Survey] = {}
        self._served: set[str] = set()

    def judge_missing(self, ref: SchemaRef, context: PayloadContext, error: NoSchemaError) -> None:
        """Return only if the payload, whose schema cannot be had, is to be unreadable."""
        if self.may_pause(ref):
            self.pause_if_unusable(ref, context, error)
            self._judge(ref, context, error)
        self.missing.add(ref)

    def judge_misfit(self, ref: SchemaRef, context: PayloadContext, reader: CachedReader) -> None:
        """Return only if the payload, which does not fit its schema, is to be unreadable."""
        if reader.has_fitted or ref in self._misfits or not self.may_pause(ref):
            return
        for body in self._survey(context).get(ref[0], {}).values():
            with suppress(Exception):
                reader.read(body)
                reader.has_fitted = True
                return
        # The next attempt fetches the schema again, since the registry may have been put right.
        del self._readers.cached[ref]
        remedy = "Check that --schema-registry is the registry that the producers use."
        self._judge(ref, context, NoSchemaError("but no such payload fits that schema", remedy))
        self._misfits.add(ref)

    def has_plain_payloads(self, context: PayloadContext) -> bool:
        return context.topic in self.topics_with_plain[context.part] or None in self._survey(context)

    def may_pause(self, ref: SchemaRef) -> bool:
        """Return False for a file, which has no topic, and for an id that the user has accepted."""
        return ref[1] is not None and _entry_for(ref) not in self._accepted

    def pause_if_unusable(self, ref: SchemaRef, context: PayloadContext, error: NoSchemaError) -> None:
        if isinstance(error, UnusableSchemaError) and self._readers.may_belong_to_subject(*ref):
            self.hold(ref, context, error)
            self.pause(ref, context, error)

    def hold(self, ref: SchemaRef, context: PayloadContext, error: NoSchemaError) -> None:
        """Raise `TryAgain` while the problem is new."""
        now = self._now()
        if ref not in self._hold_until and now >= self._no_hold_until.get(ref[1], -math.inf):
            _make_room(self._hold_until)
            self._hold_until[ref] = now + _HOLD_S
        if now < self._hold_until.get(ref, -math.inf):
            raise TryAgain(f"a {context.part} in {context.topic} names schema {ref[0]}, {error}")
        if self._hold_until.pop(ref, None) is not None:
            self._no_hold_until[ref[1]] = now + _BETWEEN_HOLDS_S

    def pause(self, ref: SchemaRef, context: PayloadContext, error: NoSchemaError) -> NoReturn:
        self._no_hold_until[ref[1]] = self._now() + _BETWEEN_HOLDS_S
        raise TopicFailure(
            str(context.topic),
            f"{context.part}s in {context.topic} refer to schema {ref[0]}, {error}. {error.remedy} To count "
            f"these records without decoding them, add {_entry_for(ref)} to the list in "
            f"-X schema.registry.{ACCEPT_PROPERTY}, or {ref[1]} if all the topic's {context.part}s only "
            "look as if they had a schema id.",
        )

    def _judge(self, ref: SchemaRef, context: PayloadContext, error: NoSchemaError) -> None:
        _make_room(self._named_by)
        records = self._named_by.setdefault(ref, set())
        if len(records) < _MANY:
            records.update(islice(self._survey(context).get(ref[0], ()), _MANY))
        self.hold(ref, context, error)
        if len(records) >= _MANY or not self._is_served(ref, context):
            self.pause(ref, context, error)

    def _is_served(self, ref: SchemaRef, context: PayloadContext) -> bool:
        """Return whether the topic has plain payloads, or the registry gives another of its schemas now."""
        if self.has_plain_payloads(context):
            return True
        subject, survey = str(ref[1]), self._survey(context)
        if subject not in self._served:
            others = (each for each in self._witnesses(subject, survey) if each != ref[0])
            if any(self._client.gives(each, subject) for each in others) or self._client.serves(subject):
                self._served.add(subject)
        return subject in self._served

    def _witnesses(self, subject: str, survey: _Survey) -> Iterator[SchemaId]:
        """Yield the subject's ids that were decoded last, and then those that the most records name."""
        cached = reversed(self._readers.cached.items())
        fitted = (schema_id for (schema_id, of), reader in cached if of == subject and reader.has_fitted)
        yield from islice(fitted, _MAX_WITNESSES)
        yield from filter(None, sorted(survey, key=lambda each: -len(survey[each]))[:_MAX_WITNESSES])

    def _survey(self, context: PayloadContext) -> _Survey:
        subject = f"{context.topic}-{context.part}"
        if subject not in self._surveys:
            survey: _Survey = defaultdict(dict)
            messages: Iterator[Any] = (record for batch in self._batches for record in batch.records)
            for message in messages:
                # A null key counts as a plain one. A null value does not, as any topic may have tombstones.
                payload = (message.key() or b"") if context.part == "key" else message.value()
                if payload is not None and message.topic() == context.topic:
                    frame = frame_of(payload, context._replace(headers=dict(headers_of(message) or ())))
                    schema_id, body = frame[:2] if frame else (None, SchemaPayload(payload))
                    survey[schema_id][message.partition(), message.offset()] = body
            self._surveys[subject] = survey
        return self._surveys[subject]


def _entry_for(ref: SchemaRef) -> str:
    schema_id, subject = ref
    return f"{subject}:{schema_id.number if isinstance(schema_id, GlobalId) else schema_id}"


def _make_room(by_ref: dict[SchemaRef, Any]) -> None:
    if len(by_ref) > MAX_CACHED_SCHEMAS:
        del by_ref[next(iter(by_ref))]
