import json
import logging

from kreservoir.edges.monitoring.logs import (
    CLIENT_LOGGER,
    SUPPRESS_REPEATS_S,
    JsonFormatter,
    RepeatFilter,
    TextFormatter,
)

HOSTILE = "a\x1b[2J\x9b\u202e\nerror forged é"


def record(message, *args, name="kreservoir", level=logging.WARNING, at=1000.0):
    made = logging.LogRecord(name, level, "", 0, message, args, None)
    made.created = at
    return made


def test_text_can_neither_drive_a_terminal_nor_forge_a_line():
    line = TextFormatter().format(record("key %s", HOSTILE))
    assert line.endswith(r"warning key a\x1b[2J\x9b\u202e\nerror forged é")


def test_json_is_one_printable_line_that_loses_nothing():
    line = JsonFormatter().format(record("key %s", HOSTILE))
    assert line.isprintable()
    assert json.loads(line) == {
        "time": "1970-01-01T00:16:40.000+00:00",
        "level": "warning",
        "logger": "kreservoir",
        "message": f"key {HOSTILE}",
    }


def test_the_client_gets_one_line_of_a_kind_at_a_time_and_the_rest_are_counted():
    def client(kind, at):
        return record("%s [%s] %s", kind, "client", "text", name=CLIENT_LOGGER, at=at)

    flood = [client("FAIL", 1000 + n) for n in range(SUPPRESS_REPEATS_S + 1)] + [client("SSL", 1031)]
    assert [passed.getMessage() for passed in filter(RepeatFilter().filter, flood)] == [
        "FAIL [client] text",
        f"FAIL [client] text (and {SUPPRESS_REPEATS_S - 1} more like it)",
        "SSL [client] text",
    ]


def test_our_own_lines_and_the_clients_debug_lines_all_pass():
    lines = [record("same"), record("same", name=CLIENT_LOGGER, level=logging.DEBUG)] * 3
    assert all(map(RepeatFilter().filter, lines))
