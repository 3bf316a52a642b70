"""Signs that keys, values or times are being read in the wrong format. Each is reported once."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import document, payload
from kreservoir.core.fields.payload_reader import KEY_BYTES
from kreservoir.core.fields.times import NO_TIME, PLAUSIBLE_MS
from kreservoir.core.records import Batch
from kreservoir.core.sampler import Definition
from kreservoir.stages.reading.path_check import RECORDS

_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f]")
_FRAMED = re.compile(rb"\0\0(?!\0\0\0).{3}", re.DOTALL)
_WRITERS = {"long": "Java's Long", "int": "Java's Integer", "uuid": "UUIDs"}


class FormatCheck:
    def __init__(self, definition: Definition, warn: Callable[[str], None]) -> None:
        self._definition = definition
        self._warn = warn
        self._read = 0
        self._keys_in_doubt = definition.key_format == "auto"
        self._values_in_doubt = definition.value_format in ("auto", "schema")
        self._times_in_doubt = True
        self._misfits_reported = False

    def payloads(self, batch: Batch, keys: Sequence[bytes | None] | None) -> None:
        """`keys` are the Kafka keys as they were read, if a source names them."""
        if (room := RECORDS - self._read) <= 0:
            return
        self._read += len(batch.records)
        if self._keys_in_doubt and keys and (hint := self._hint([key for key in keys[:room] if key])):
            self._keys_in_doubt = False
            self._warn(hint)
        if self._values_in_doubt and any(payload.is_glue(it.value() or b"") for it in batch.records[:room]):
            self._values_in_doubt = False
            self._warn(
                "Values are framed by AWS Glue's schema registry, which is not supported. They are sampled "
                "as bytes, and have no fields. --value-format bytes accepts that."
            )

    def misfit_keys(self) -> None:
        if not self._misfits_reported:
            self._misfits_reported, format = True, self._definition.key_format
            self._warn(
                f"Some keys do not fit --key-format {format}, which takes {KEY_BYTES[format]} bytes. "
                "They stay as they are."
            )

    def times(self, times: NDArray[np.int64]) -> None:
        if not self._times_in_doubt or not len(times):
            return
        if times.min() >= PLAUSIBLE_MS.start and times.max() < PLAUSIBLE_MS.stop:
            return
        odd = times[(times != NO_TIME) & ((times < PLAUSIBLE_MS.start) | (times >= PLAUSIBLE_MS.stop))]
        if not len(odd):
            return
        self._times_in_doubt = False
        year = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=int(odd[0]))).year
        if time_by := self._definition.time_by:
            self._warn(
                f"--time-by {time_by} gives a time in the year {year}. If that is wrong, name its format "
                "with --time-format: s, ms, us, ns, excel, ticks or a strptime pattern."
            )
        else:
            self._warn(
                f"A record's timestamp is in the year {year}. If that is wrong, its producer may be giving "
                "another unit than milliseconds; --time-by reads the time from a field."
            )

    def _hint(self, keys: list[bytes]) -> str | None:
        binary = [key for key in keys if _CONTROL.search(key) or not document.is_text(key)]
        if len(binary) * 2 <= len(keys):
            return None
        sizes = set(map(len, binary))
        for format, size in KEY_BYTES.items():
            if sizes == {size}:
                return (
                    f"Keys are {size} bytes that are not text, like {_WRITERS[format]}. "
                    f"--key-format {format} reads them so; --key-format bytes leaves them as they are."
                )
        if not self._definition.schema_registry and all(map(_FRAMED.match, binary)):
            return (
                "Keys begin like a schema's id. --schema-registry with --key-format schema decodes them; "
                "--key-format bytes leaves them as they are."
            )
        return None
