"""Reads snapshots that `show`, `tail` or `sample` wrote as JSON Lines."""

import codecs
import sys
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.text.terminal import some_names

_REMEDY = "Save them with `show` or `sample` and --format json, without --records."


def read_saved(file: Path, sampler: str | None = None) -> SnapshotIndex:
    """Return each reservoir's newest snapshot, in an index that the caller closes. `-` is standard input."""
    with ExitStack() as on_failure:
        index = on_failure.enter_context(closing(SnapshotIndex(sampler)))
        try:
            if str(file) != "-":
                with file.open("rb") as lines:
                    _load(index, lines, str(file))
            elif sys.stdin is None or sys.stdin.isatty():
                raise BadSettings("--from - reads standard input; pipe `show` or `sample` into it")
            else:
                _load(index, sys.stdin.buffer, "standard input")
        except OSError as error:
            raise BadSettings(f"--from: cannot read {file}: {error.strerror}") from None
        on_failure.pop_all()
    return index


def _load(index: SnapshotIndex, lines: Iterable[bytes], name: str) -> None:
    """Fail at the first bad line, because an estimate from part of a file would be wrong but look right."""
    wanted = index.sampler
    found: set[str] = set()
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            snapshot = Snapshot.parse(line.removeprefix(codecs.BOM_UTF8))
            snapshot.key_bytes  # noqa: B018  It raises if the key is not the base64 that it claims to be.
        except (NotASnapshot, ValueError):
            problem = f"line {number:,} of {name} is not a snapshot; the file may have been cut short"
            if line.startswith(codecs.BOM_UTF16_LE):
                problem = f"{name} is UTF-16, which Windows PowerShell's > writes. Save it with -o FILE."
            elif not found:
                problem = f"{name} holds no snapshots: line {number} is something else. {_REMEDY}"
            raise Failure(problem) from None
        found.add(snapshot.sampler)
        if snapshot.parts > 1:
            raise Failure(f"line {number:,} of {name} is only a part of a snapshot. {_REMEDY}")
        index.put(snapshot)
    samplers = some_names(found)
    if not found:
        raise Failure(f"{name} holds no snapshots. {_REMEDY}")
    if wanted is None and len(found) > 1:
        raise BadSettings(f"{name} holds several samplers: choose one of {samplers} with --name")
    if not index:
        raise Failure(f"{name} holds no snapshots of {wanted!r}, only of {samplers}")
