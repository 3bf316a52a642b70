"""Logs go to standard error: plain lines on a terminal, and one JSON object a line anywhere else."""

import json
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

from kreservoir.edges.text.terminal import printable
from kreservoir.stages.sampler_logs import current_sampler

CLIENT_LOGGER = "kreservoir.librdkafka"

SUPPRESS_REPEATS_S = 30
"""After a line from librdkafka is logged, lines of the same kind are only counted for this long."""


def configure(level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(TextFormatter() if sys.stderr.isatty() else JsonFormatter())
    handler.addFilter(RepeatFilter())
    # Other libraries stay at warnings: their debug lines hold URLs, headers and credentials.
    number = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, number), force=True)
    logger = logging.getLogger("kreservoir")
    logger.setLevel(number)
    logging.captureWarnings(True)
    message = "stopped by an unexpected error, which is a bug in kreservoir"
    sys.excepthook = lambda *error: logger.critical(message, exc_info=error)


@contextmanager
def above_live_display() -> Iterator[None]:
    """Log to the current `sys.stderr`, which a live display replaces with a stream that prints above it."""
    handlers = [each for each in logging.getLogger().handlers if type(each) is logging.StreamHandler]
    streams = [handler.setStream(sys.stderr) for handler in handlers]
    try:
        yield
    finally:
        for handler, stream in zip(handlers, streams, strict=True):
            handler.setStream(stream or handler.stream)


def log_fatal(message: str, details: Sequence[str] = ()) -> None:
    """Say why the command is ending, whether or not logging was ever configured."""
    if sys.stderr.isatty():
        print(
            f"kreservoir: {printable(message)}",
            *(f"  {printable(it)}" for it in details),
            sep="\n",
            file=sys.stderr,
        )
    else:
        record = logging.LogRecord(
            "kreservoir", logging.ERROR, "", 0, " ".join([message, *details]), None, None
        )
        print(JsonFormatter().format(record), file=sys.stderr)


def _message(record: logging.LogRecord) -> str:
    return f"{sampler}: {record.getMessage()}" if (sampler := current_sampler.get()) else record.getMessage()


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        clock = time.strftime("%H:%M:%S", time.localtime(record.created))
        lines = [f"{clock} {record.levelname.lower():<7} {_message(record)}"]
        if record.exc_info:
            lines += self.formatException(record.exc_info).split("\n")
        return "\n".join(map(printable, lines))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _message(record),
        }
        if sampler := current_sampler.get():
            line["sampler"] = sampler
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class RepeatFilter(logging.Filter):
    """Rate-limits librdkafka's lines. In an outage, every client logs every attempt on every broker."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[object, tuple[float, int]] = {}
        """For each kind of line, when one was last logged and how many have been suppressed since."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name != CLIENT_LOGGER or record.levelno <= logging.DEBUG:
            return True
        # The client's first argument is its facility, such as FAIL or REQTMOUT.
        kind = record.args[0] if isinstance(record.args, tuple) and record.args else record.msg
        logged_at, suppressed = self._kinds.get(kind, (0.0, 0))
        if record.created - logged_at < SUPPRESS_REPEATS_S:
            self._kinds[kind] = (logged_at, suppressed + 1)
            return False
        self._kinds[kind] = (record.created, 0)
        if suppressed:
            record.msg = f"{record.msg} (and {suppressed} more like it)"
        return True
