"""Decodes the keys that may only look like a frame, as every Java Long from 2^24 to 2^55 does.

The schema must exist and fit exactly. For an 8-byte key, it must also be meant for this topic's keys. Any
other key stays as it is, and a schema that the registry withholds would change keys. So an unknown id is left
to `Triage` if the key cannot be a Long, the topic has no plain keys, and the registry may be hiding the id.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable

from kreservoir.core.fields.payload_reader import PayloadContext
from kreservoir.edges.schemas.client import NoSchemaError, RefusedSchemaError, RegistryClient
from kreservoir.edges.schemas.frames import DecodedPayload, SchemaPayload, SchemaRef
from kreservoir.edges.schemas.readers import MAX_CACHED_SCHEMAS, SchemaReaders
from kreservoir.edges.schemas.triage import Triage

_RETRY_S = 60
"""The wait before a false id is looked up again."""
_MAX_FALSE_IDS = 3
"""After this many false ids in a topic's keys within `_RETRY_S`, no new id is looked up."""
_JAVA_LONG_BYTES = 8


class AmbiguousKeys:
    def __init__(
        self,
        client: RegistryClient,
        readers: SchemaReaders,
        triage: Triage,
        report: Callable[[str, str], None],
        now: Callable[[], float],
    ) -> None:
        self._client = client
        self._readers = readers
        self._triage = triage
        self._report = report
        self._now = now
        self._for_keys: dict[SchemaRef, bool] = {}
        self._false_until: dict[SchemaRef, float] = {}
        self._false_id_times = defaultdict[str | None, deque[float]](lambda: deque(maxlen=_MAX_FALSE_IDS))
        """For each subject, the last times at which a key only looked like a frame."""
        self._was_held: set[str | None] = set()

    def read(
        self, key: bytes, body: SchemaPayload, ref: SchemaRef, context: PayloadContext
    ) -> DecodedPayload | None:
        """Return None if the key is to stay as it is."""
        if ref not in self._readers.cached and not self._should_look_up(ref):
            return None
        try:
            if len(key) == _JAVA_LONG_BYTES and not self._is_for_keys(ref):
                return None
            reader = self._readers.get(ref)
        except NoSchemaError as error:
            self._note_missing(key, ref, context, error)
            return None
        try:
            return reader.read(body._replace(strict=True))
        except Exception:  # The key only looked like a frame, so there is nothing to report.
            return None

    def _should_look_up(self, ref: SchemaRef) -> bool:
        if ref in self._triage.missing or self._now() < self._false_until.get(ref, -math.inf):
            return False
        times = self._false_id_times[ref[1]]
        return len(times) < _MAX_FALSE_IDS or self._now() >= times[0] + _RETRY_S

    def _note_missing(
        self, key: bytes, ref: SchemaRef, context: PayloadContext, error: NoSchemaError
    ) -> None:
        schema_id, subject = ref
        triage, may_be_long = self._triage, len(key) == _JAVA_LONG_BYTES
        if triage.may_pause(ref):
            triage.pause_if_unusable(ref, context, error)
            if not may_be_long and isinstance(schema_id, int) and not triage.has_plain_payloads(context):
                if isinstance(error, RefusedSchemaError) or self._client.may_hide(schema_id):
                    triage.judge_missing(ref, context, error)
                    return
                # Binary keys with a common beginning name one false id after another, so one hold must do.
                if subject not in self._was_held:
                    triage.hold(ref, context, error)
                    self._was_held.add(subject)
        if len(self._false_until) >= MAX_CACHED_SCHEMAS:
            self._false_until.clear()
        self._false_until[ref] = self._now() + _RETRY_S
        self._for_keys.pop(ref, None)
        self._false_id_times[subject].append(self._now())
        if not may_be_long:
            self._report(f"names schema {schema_id}, {error}", str(error))

    def _is_for_keys(self, ref: SchemaRef) -> bool:
        if ref not in self._for_keys:
            if len(self._for_keys) >= MAX_CACHED_SCHEMAS:
                self._for_keys.clear()
            self._for_keys[ref] = self._readers.may_belong_to_subject(*ref)
            if not self._for_keys[ref]:
                self._false_id_times[ref[1]].append(self._now())
        return self._for_keys[ref]
