from kreservoir.edges.config import sources
from tests.support.settings import RUN, load


def test_the_last_of_several_values_is_used_with_a_warning_that_shows_none(caplog):
    given = {"bootstrap_server": ["first:1", "second:2"], "name": ["s"], "where": ["key=a", "key=b"]}
    settings = sources.load("show", given)
    assert (settings.bootstrap_server, settings.name, len(settings.where)) == ("second:2", "s", 2)
    assert caplog.messages == [
        "-b/--bootstrap-server/--brokers takes one value but was given 2 times, so only the last is used"
    ]


def test_a_client_property_that_is_given_twice_gets_the_warning_too(caplog):
    settings = load(f"{RUN} -X client.id=a -X client.rack=r -Xclient.id=b", KAFKA_CLIENT_RACK="overridden")
    assert settings.kafka["client.id"] == "b"
    assert caplog.messages == ["-X client.id takes one value but was given 2 times, so only the last is used"]
