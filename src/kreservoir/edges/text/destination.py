"""Where a command's data goes, and in which format."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, TextIO

from kreservoir.core.errors import BadSettings, Failure

_BY_SUFFIX = {".csv": "csv", ".parquet": "parquet"}


def export_format(format: str | None, file: Path | None = None) -> str:
    """The one given, or the one that suits the file's name or the terminal.

    Raises `BadSettings` if it cannot be written there, so ask before the work and not after.
    """
    if file is None:
        format = format or ("table" if sys.stdout.isatty() else "json")
    else:
        format = format or _BY_SUFFIX.get(file.suffix.lower(), "json")
        if file.is_dir():
            raise BadSettings(f"-o {file} is a directory; name a file")
        if not file.parent.is_dir():
            raise BadSettings(f"-o {file}: there is no directory {file.parent}")
    if format == "parquet":
        if file is None:
            _refuse_terminal(sys.stdout)
        if not find_spec("pyarrow"):
            raise BadSettings("--format parquet needs pyarrow: pip install 'kreservoir[parquet]'")
    return format


def text_format(format: str | None) -> str:
    """`export_format` for the commands that write only text."""
    if format == "parquet":
        raise BadSettings("--format parquet is for sample, demo, show and estimate; use table, json or csv")
    return export_format(format)


@contextmanager
def destination(file: Path | None, format: str) -> Iterator[TextIO]:
    """Standard output, or a file that takes its name only when it is complete."""
    if file is None:
        yield sys.stdout
        sys.stdout.flush()
        return
    try:
        # A pipe or a device cannot be replaced, and holds no half file either.
        with (
            _opened(file, "w") if file.exists() and not file.is_file() else _replacing(file.resolve()) as out
        ):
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
        with _opened(draft, "x") as out:
            with suppress(FileNotFoundError):
                shutil.copymode(file, draft)
            yield out
            out.flush()
            os.fsync(out.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _opened(file: Path, mode: Literal["w", "x"]) -> TextIO:
    return file.open(mode, encoding="utf-8", newline="")


def _refuse_terminal(out: TextIO) -> None:
    if out.isatty():
        raise BadSettings("Parquet is not text, so it is not written to a terminal; add -o FILE")
