from contextlib import suppress

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config import sources
from kreservoir.edges.config.commands import COMMANDS
from kreservoir.edges.config.flags import flags_of
from tests.support.settings import RUN, load


def test_the_last_of_several_values_is_used_with_a_warning_that_shows_none(caplog):
    given = {"bootstrap_server": ["first:1", "second:2"], "name": ["s"], "where": ["key=a", "key=b"]}
    settings = sources.load("show", given)
    assert (settings.bootstrap_server, settings.name, len(settings.where)) == ("second:2", "s", 2)
    assert caplog.messages == [
        "-b/--bootstrap-server/--brokers takes one value but was given 2 times, so only the last is used"
    ]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_that_takes_one_value_warns_if_it_is_given_twice_in_any_spelling(command, caplog):
    flags = [flag for flag in flags_of(command).values() if flag.spellings and flag.kind.metavar]
    single = [
        flag for flag in flags if not flag.kind.repeatable and (command, flag.name) != ("serve", "name")
    ]
    twice = " ".join(f"{flag.spellings[0]} 1 {flag.spellings[-1]} 2" for flag in flags)
    with suppress(BadSettings):  # The values suit few of the flags, but the warnings come first.
        load(f"{command} {'count' * (command == 'estimate')} {twice}")
    warned = [message.partition(" takes one value")[0] for message in caplog.messages]
    assert sorted(warned) == sorted("/".join(flag.spellings) for flag in single)


def test_the_last_name_is_used():
    assert load("show -b k --name a --name b").name == "b"


def test_a_client_property_that_is_given_twice_gets_the_warning_too(caplog):
    settings = load(f"{RUN} -X client.id=a -X client.rack=r -Xclient.id=b", KAFKA_CLIENT_RACK="overridden")
    assert settings.kafka["client.id"] == "b"
    assert caplog.messages == ["-X client.id takes one value but was given 2 times, so only the last is used"]
