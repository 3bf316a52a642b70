"""Chooses the format of a command's output, and opens its destination."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TextIO

from kreservoir.core.errors import BadSettings, Failure

_BY_SUFFIX = {".csv": "csv", ".parquet": "parquet"}


def export_format(format: str | None, file: Path | None = None, inputs: Iterable[Path | None] = ()) -> str:
    """Return `format`, or else the format that suits the file's name or the terminal.

    Raise `BadSettings` if `file` cannot be written, or is one of `inputs`. Call this before doing the work.
    """
    if file is None:
        format = format or ("table" if sys.stdout.isatty() else "json")
    else:
        format = format or _BY_SUFFIX.get(file.suffix.lower(), "json")
        if file.is_dir():
            raise BadSettings(f"-o {file} is a directory; name a file")
        if not file.parent.is_dir():
            raise BadSettings(f"-o {file}: there is no directory {file.parent}")
        if file.is_file() and any(path and path.is_file() and path.samefile(file) for path in inputs):
            raise BadSettings(f"-o {file} would overwrite the input; name another file")
    if format == "parquet":
        if file is None:
            _refuse_terminal(sys.stdout)
        if not find_spec("pyarrow"):
            raise BadSettings("--format parquet needs pyarrow: pip install 'kreservoir[parquet]'")
    return format


def text_format(format: str | None) -> str:
    """Like `export_format`, for the commands that cannot write Parquet."""
    if format == "parquet":
        raise BadSettings("--format parquet is for sample, demo, show and estimate; use table, json or csv")
    return export_format(format)


@contextmanager
def destination(file: Path | None, format: str) -> Iterator[TextIO]:
    """Yield standard output, or a temporary file that is renamed to `file` when it is complete."""
    if file is None:
        yield sys.stdout
        sys.stdout.flush()
        return
    try:
        # A pipe or a device cannot be replaced, so it is written directly.
        is_pipe = file.exists() and not file.is_file()
        with file.open("w", encoding="utf-8", newline="") if is_pipe else _replacing(file.resolve()) as out:
            if format == "parquet":
                _refuse_terminal(out)
            yield out
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(f"cannot write {file}: {error.strerror or error}") from None


@contextmanager
def _replacing(file: Path) -> Iterator[TextIO]:
    draft = file.with_name(f".{file.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as out:
            with suppress(FileNotFoundError):
                shutil.copymode(file, draft)
            yield out
            out.flush()
            os.fsync(out.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _refuse_terminal(out: TextIO) -> None:
    if out.isatty():
        raise BadSettings("Parquet is not text, so it is not written to a terminal; add -o FILE")
