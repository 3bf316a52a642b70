import pytest
from prometheus_client.parser import text_string_to_metric_families

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate.question import Question
from kreservoir.edges.web.gauges import parse_gauges
from tests.support.snapshots import HOUR, messages, snapshot


def scraped(client):
    return {
        (each.labels["name"], each.labels["key"], each.labels["bound"]): each.value
        for family in text_string_to_metric_families(client.get("/metrics").text)
        for each in family.samples
        if each.name == "kreservoir_estimate"
    }


@pytest.mark.parametrize(
    ("text", "question"),
    [
        ("n=count", ("count",)),
        ("slow = p99 value:ms where value:status=200", ("p99", "value:ms", ["value:status=200"])),
        (
            'n=count where value:a="x where y" where key!=b',
            ("count", None, ['value:a="x where y"', "key!=b"]),
        ),
    ],
)
def test_a_gauge_is_a_question(text, question):
    assert list(parse_gauges([text]).values()) == [Question.parse(*question)]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["p99 value:ms"], "NAME=STAT"),
        (["a=mean"], "needs a source"),
        (["a=count where"], "not a filter"),
        (["a=count", "a=count"], "another gauge"),
    ],
)
def test_a_bad_gauge_is_refused(texts, cause):
    with pytest.raises(BadSettings, match=f"--gauge.*{cause}"):
        parse_gauges(texts)


def test_the_total_and_the_busiest_keys_have_the_values_of_estimate(serve):
    values = [{"x": n} for n in range(50)]
    keys = {None: 5000, b"": 500, b"quiet": 50}
    gauges = parse_gauges(["all=count", "big=count where value:x>=40"])
    found = scraped(
        serve(*(messages(values, key, seen=seen) for key, seen in keys.items()), gauges=gauges, top_keys=2)
    )
    assert {key: n for (name, key, bound), n in found.items() if (name, bound) == ("all", "low")} == {
        "": 5550,
        "null": 5000,
        '""': 500,
    }
    asked = snapshot(values, seen=5000).estimate("count", where="value:x>=40")
    assert [found["big", "null", bound] for bound in ("estimate", "low", "high")] == [
        1000,
        asked.low,
        asked.high,
    ]


def test_with_windows_the_estimate_is_of_the_newest_final_one_and_follows_new_snapshots(serve, samples):
    def final(pairs):
        return [(key, value.replace(b'"final":false', b'"final":true')) for key, value in pairs]

    samples.loading = True
    client = serve(
        messages(window=0, seen=10), messages(window=HOUR, seen=3), gauges=parse_gauges(["n=count"])
    )
    assert scraped(client) == {}
    samples.loading = False
    assert scraped(client)["n", "", "estimate"] == 3
    serve(final(messages(window=0, seen=11, sequence=2)))
    assert scraped(client)["n", "", "estimate"] == 11


def test_a_gauge_says_whether_it_is_reliable(serve):
    samples = messages([{"x": 1}, {"x": 2}], b"clean"), messages([{"x": 1}, {"x": "(3.50)"}], b"odd")
    text = serve(*samples, gauges=parse_gauges(["x=sum value:x"]), top_keys=2).get("/metrics").text
    [family] = (
        it for it in text_string_to_metric_families(text) if it.name == "kreservoir_estimate_reliable"
    )
    assert {each.labels["key"]: each.value for each in family.samples} == {"": 0, "clean": 1, "odd": 0}
