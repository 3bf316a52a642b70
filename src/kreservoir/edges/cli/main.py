"""The command line: parse it, run one command, and turn the outcome into an exit status.

Slow imports wait until the arguments have been parsed, so that `--help` and usage errors are quick.
"""

import argparse
import io
import os
import re
import signal
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module
from itertools import takewhile
from typing import Any, NoReturn

from kreservoir.core.errors import BadSettings, KreservoirError
from kreservoir.edges.config.commands import CHECKED, COMMANDS
from kreservoir.edges.config.flag import AnyFlag
from kreservoir.edges.config.flags import FLAGS, GROUPS, flags_of
from kreservoir.edges.text.pipe import wrap_standard_output
from kreservoir.edges.text.terminal import did_you_mean

_OVERVIEW = """\
usage: kreservoir COMMAND [flags]

Keeps an exact count and a fixed-size random sample of the records of every key in a Kafka topic.

Commands:
{commands}

Examples:
{examples}

`kreservoir COMMAND --help` lists a command's flags, and `kreservoir --version` gives the version."""

_NOTATION = """\
A SOURCE is key, topic, header:NAME, value:PATH, key:PATH or match:REGEX; a PATH is a.b[0]."x.y".
A FILTER is SOURCE OP LITERAL, with = != < <= > >= in, not in, or ~ !~ for a regular expression.
Durations are written 500ms, 10s, 5m, 1h or 7d, and sizes 256MiB or 1G.
A TIME is ISO 8601 (in UTC unless it has an offset), an epoch time, or 1h for an hour ago.
"""

_PRECEDENCE = (
    "A flag overrides its variable (such as KRESERVOIR_LOG_LEVEL), which overrides --config. "
    "A [samplers.NAME] table in that file overrides all three."
)

_OTHER_TOOLS_FLAGS = {
    "--name": ("--group", "-g", "-G"),
    "--start": ("--from-beginning", "--offset", "-o"),
    "--size": ("-k",),
    "--key-by": ("--key",),
    "--command-config": ("--consumer.config",),
    "--format": ("-J", "--json"),
    "--log-level": ("-v", "--verbose", "--debug"),
}
"""For some of our flags, the spellings that users of other Kafka tools are likely to type."""

_WIDTH = 100
_TAKES_A_SECRET = re.compile(r"(-X)?[\w.]*(password|secret|config|info)=|--schema-registry-auth")


def program() -> NoReturn:
    """The process's entry point."""
    if sys.platform == "win32" and not sys.stdout.isatty():
        wrap_standard_output()
    status = main()
    if status == 0 and sys.argv[1:2] == ["run"]:
        # Everything is committed and closed. Skip Python's shutdown, during which the Kafka client's
        # threads may still call into the interpreter.
        sys.stderr.flush()
        os._exit(0)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 when done, 1 for a failure while running, and 2 for wrong usage or settings."""
    # A container's first process never receives a signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    # Otherwise numpy starts a thread for each of the host's cores, for linear algebra that we never do.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Programs get UTF-8 whatever the locale, and a terminal gets what it can show.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough. Python flushes once more as it exits, so that needs somewhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def parse(argv: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Return the command and the flags that were given, as text. Exit after `--help` or `--version`."""
    match argv:
        case []:
            print(_overview(), file=sys.stderr)
            raise SystemExit(2)
        case ["help" | "-h" | "--help", command, *_] if command in COMMANDS:
            return parse([command, "--help"])
        case ["help" | "-h" | "--help", *_]:
            print(_overview())
            raise SystemExit(0)
        case ["version" | "-V" | "--version", *_]:
            from importlib.metadata import version

            print(f"kreservoir {version('kreservoir')}")
            raise SystemExit(0)
    command, *arguments = argv
    if command not in COMMANDS:
        typed = command.partition("=")[0]
        hint = did_you_mean(typed, [*COMMANDS, "--help", "--version"])
        raise BadSettings(f"{typed!r} is not a command{hint or '; start with one of ' + ', '.join(COMMANDS)}")
    # argparse would read `-topic` as `-t opic`.
    labels = {flag.label for flag in flags_of(command).values()}
    for argument in takewhile(lambda word: word != "--", arguments):
        if argument.startswith("-") and f"-{argument}".partition("=")[0] in labels:
            raise BadSettings(_describe_unknown(command, argument, arguments))
    given, unknown = _parser(command).parse_known_intermixed_args(arguments)
    if unknown:
        raise BadSettings(_describe_unknown(command, unknown[0], arguments))
    return command, {name: value for name, value in vars(given).items() if value not in (None, [])}


def _run(argv: Sequence[str]) -> int:
    try:
        command, given = parse(argv)

        from kreservoir.edges.monitoring import logs

        logs.configure()

        from kreservoir.edges.config.sources import load

        settings = load(command, given)
        logs.configure(settings.log_level)
        return int(import_module(f"kreservoir.edges.cli.{command}").main(settings))
    except KreservoirError as error:
        from kreservoir.edges.monitoring import logs

        logs.log_fatal(error.summary, error.details)
        return 2 if isinstance(error, BadSettings) else 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub("ignored explicit argument .*", "takes no value", message)
        raise BadSettings(f"{message.removeprefix('argument ')}; see `{self.prog} --help`")


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=36)

    def _format_action_invocation(self, action: argparse.Action) -> str:
        """Write `-t, --topic TOPIC`. Before Python 3.13, argparse repeats the value after each spelling."""
        return " ".join(filter(None, [", ".join(action.option_strings), str(action.metavar or "")]))


def _parser(command: str) -> argparse.ArgumentParser:
    summary, examples, *_ = COMMANDS[command]
    flags = [flag for flag in FLAGS if command in flag.commands]
    arguments = "".join(f" {flag.kind.metavar}" for flag in flags if flag.place == "argument")
    notation = _NOTATION if any("SOURCE" in (flag.kind.metavar or "") for flag in flags) else ""
    notation += "".join(f"{flag.variable} is {flag.help}.\n" for flag in flags if flag.place == "variable")
    if command in ("verify", "check"):
        notation += f"`{command}` also accepts the other flags of `run`, so one set of flags serves both.\n"
    parser = _Parser(
        prog=f"kreservoir {command}",
        usage=f"%(prog)s [flags]{arguments}",
        description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}.", _WIDTH),
        epilog=f"{notation}{_PRECEDENCE}\n\nExamples:\n{_examples(examples)}",
        formatter_class=_HelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("-h", "--help", action="help", help=argparse.SUPPRESS)
    for title, members in GROUPS.items():
        # A title's note in brackets is about restarting a sampler, so the other commands leave it out.
        group = parser.add_argument_group(title if command in CHECKED else title.partition(" (")[0])
        for flag in members:
            if flag.is_accepted_by(command) and flag.place != "variable":
                names = [flag.name] if flag.place == "argument" else flag.spellings
                group.add_argument(*names, help=_help(flag, command), **_argparse_options(flag))
    return parser


def _argparse_options(flag: AnyFlag) -> dict[str, Any]:
    if flag.kind.metavar is None:
        return {"dest": flag.name, "action": "store_const", "const": True}
    if flag.place == "argument":
        optional = "?" if flag.kind.metavar.startswith("[") else None
        return {"metavar": flag.label, "nargs": "*" if flag.kind.repeatable else optional}
    # Every value is kept, so that the settings can warn of a flag that takes one and was given several.
    return {"dest": flag.name, "metavar": flag.kind.metavar, "action": "append"}


def _help(flag: AnyFlag, command: str) -> str:
    if command not in flag.commands:
        return argparse.SUPPRESS
    default = COMMANDS[command].defaults.get(flag.name, flag.kind.default)
    return flag.help + "; repeatable" * flag.kind.repeatable + (f" (default: {default})" if default else "")


def _describe_unknown(command: str, argument: str, arguments: Sequence[str]) -> str:
    typed = argument.partition("=")[0]  # What follows may be a password.
    if not typed.startswith("-") and any(map(_TAKES_A_SECRET.match, arguments)):
        # The word is not shown, since it may be the rest of a password.
        return f"`{command}` got a word that belongs to no flag; put quotes around a value that has spaces"
    if not typed.startswith("-"):
        return f"`{command}` did not expect {typed!r}; see `kreservoir {command} --help`"
    problem = f"{typed} is not a flag of `{command}`"
    accepted = flags_of(command).values()
    for flag in accepted:
        if typed in _OTHER_TOOLS_FLAGS.get(flag.label, ()):
            return f"{problem}; did you mean {flag.label}?"
    if others := [other for flag in FLAGS if typed in flag.spellings for other in flag.commands]:
        return f"{problem}, only of {', '.join(others)}"
    listed = [flag for flag in accepted if command in flag.commands]
    for flags in (listed, accepted):
        if hint := did_you_mean(typed, [spelling for flag in flags for spelling in flag.spellings]):
            return problem + hint
    return f"{problem}; see `kreservoir {command} --help`"


def _overview() -> str:
    rows = [f"  {name:<10}{command.summary}" for name, command in COMMANDS.items()]
    return _OVERVIEW.format(
        commands="\n".join(textwrap.fill(row, _WIDTH, subsequent_indent=" " * 12) for row in rows),
        examples=_examples([COMMANDS[name].examples[0] for name in ("demo", "run", "show", "estimate")]),
    )


def _examples(examples: Sequence[str]) -> str:
    return "\n".join(f"  kreservoir {example}" for example in examples)
