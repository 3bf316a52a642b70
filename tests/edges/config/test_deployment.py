"""A file with [samplers.NAME] tables: defaults, masks, the sampler that a name selects, and faults."""

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.core.sampler import Names
from tests.support.settings import load

FILE = """
name = "platform"
bootstrap_server = "kafka:9092"
redact_pattern = ["email"]

[samplers.orders]
topic = "orders"
key_by = "value:tenant.id"
size = 500

[samplers.errors]
topic = ["orders", '^logs\\.']
where = ["value:status>=500"]
window = "1h"
output_topic = "oncall.samples"
"""
TOP = 'name = "p"\nbootstrap_server = "kafka:9092"\n'


@pytest.fixture
def config(tmp_path):
    def written(text):
        (path := tmp_path / "deployment.toml").write_text(text)
        return f"--config {path}"

    return written


def faults_of(line, **variables):
    with pytest.raises(BadSettings) as caught:
        load(line, **variables)
    return [each.partition(") ")[2] for each in caught.value.details] or [str(caught.value)]


def test_each_table_is_a_sampler_with_its_full_name_as_its_seed(config):
    orders, errors = load(f"run {config(FILE)}").samplers

    assert (orders.names, errors.names) == (
        Names("platform/orders", "platform.samples"),
        Names("platform/errors", "oncall.samples"),
    )
    assert orders.names.internal_topics == errors.names.internal_topics
    assert (orders.names.state, orders.names.scan_group) == ("platform.state", "platform.scan")
    assert (orders.definition.seed, orders.size, orders.definition.windows) == ("platform/orders", 500, None)
    assert (errors.plan.topics, errors.size, errors.window) == (("orders", r"^logs\."), 100, 3_600_000)
    assert orders.plan.process == errors.plan.process
    assert orders.plan.process.samplers == 2


def test_a_flag_or_a_variable_is_a_default_that_a_table_overrides(config):
    orders, errors = load(f"run {config(FILE)} --size 7", INTERVAL="3s").samplers

    assert (orders.size, errors.size, orders.interval, errors.interval) == (500, 7, 3000, 3000)


def test_false_undoes_a_default(config):
    text = (
        f'{TOP}topic = "t"\nwindow = "1h"\nsize = 9\n[samplers.a]\n[samplers.b]\nwindow = false\nsize = false'
    )
    a, b = load(f"run {config(text)}").samplers

    assert (a.window, a.size, b.window, b.size) == (3_600_000, 9, None, 100)


def test_the_masks_of_the_file_the_variables_the_flags_and_the_table_add_up(config):
    text = f'{TOP}topic = "t"\nredact = ["value:a"]\n[samplers.own]\nredact = ["value:d"]\n[samplers.plain]'
    own, plain = load(f"run {config(text)} --redact value:c", REDACT="value:b").samplers

    assert plain.definition.redact == ("value:a", "value:b", "value:c")
    assert own.definition.redact == (*plain.definition.redact, "value:d")


@pytest.mark.parametrize("value", ["[]", "false"])
@pytest.mark.parametrize("mask", ["redact", "keep", "hash", "redact_pattern"])
def test_a_mask_at_the_top_cannot_be_turned_off(config, mask, value):
    text = f'{TOP}topic = "t"\n{mask} = ["value:a"]\n[samplers.a]\n{mask} = {value}'

    assert faults_of(f"run {config(text)}", HASH_SECRET="x" * 32) == [
        f"p/a: {mask} cannot be turned off, because masks at the top hold for every sampler"
    ]


def test_a_sampler_may_keep_less_than_the_top_but_not_more(config):
    text = f'{TOP}topic = "t"\nkeep = ["value:a", "value:b"]\n[samplers.all]\n[samplers.less]\nkeep = '
    everything, less = load(f"run {config(text + repr(['value:a.x']))}").samplers

    assert (everything.keep, less.keep) == (["value:a", "value:b"], ["value:a.x"])
    assert faults_of(f"run {config(text + repr(['value:c']))}") == [
        "p/less: keep: value:c is dropped by the keep at the top, which holds for every sampler"
    ]


def test_every_fault_is_listed_with_its_samplers_name(config):
    text = f"""{TOP}
        [samplers.typos]
        topic = "t"
        sise = 5
        window = "soon"
        memory = "1GiB"
        [samplers.contradictions]
        topic = "team.samples"
        slide = "1m"
        final_only = true
        [samplers.team]
        output_topic = "team.samples"
        [samplers.logs.app]
        topic = "t"
        [samplers."two words"]
        topic = "t"
    """
    faults = faults_of(f"run {config(text)}")
    expected = [
        "p/typos: 'sise' is not a setting; did you mean size?",
        "p/typos: window: ",
        "p/typos: memory belongs to the whole deployment",
        "p/contradictions: --slide needs a --window",
        "p/contradictions: --final-only needs a --window",
        "p/team: it has no topic",
        "p/logs: 'app' is not a setting; a name with a dot needs quotes, as in [samplers.\"logs.app\"]",
        "p/logs: it has no topic",
        "p/two words: 'two words' is not a name that Kafka allows",
        "p/contradictions: topic: team.samples is written by p/team, so it cannot be an input",
    ]
    assert [fault[: len(start)] for fault, start in zip(faults, expected, strict=True)] == expected


def test_faults_at_the_top_are_listed_together_with_those_of_the_tables(config):
    text = f'{TOP}size = 0\nintervall = "1s"\n[samplers.a]\ntopic = "t"\nsize = -1'
    unknown, top, table = faults_of(f"run {config(text)}")

    assert "'intervall' is not a setting; did you mean interval?" in unknown
    assert top.startswith("--size (from ")
    assert table == "p/a: size: must be from 1 to 100,000, not -1"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("[samplers]", "samplers must hold a table for each sampler"),
        ('[[samplers]]\ntopic = "t"', "samplers must hold a table for each sampler"),
        ('[samplers]\ntopic = "t"', "topic is directly under [samplers]"),
        ('[orders]\ntopic = "t"', "a sampler's table is written [samplers.orders]"),
        ('[sampler.a]\ntopic = "t"', "did you mean samplers?"),
    ],
)
def test_a_table_of_the_wrong_shape_is_explained(config, text, problem):
    assert problem in faults_of(f"run {config(TOP + text)}")[0]


def test_a_full_name_selects_that_samplers_settings(config):
    flags = config('output_topic = "all.samples"\n' + FILE)

    assert load(f"show {flags} --name platform/errors").output_topic == "oncall.samples"
    assert load(f"sample {flags} --name platform/orders").definition.seed == "platform/orders"
    # The defaults in the file say nothing about a sampler that has left it, or about all of them.
    assert load(f"show {flags} --name platform/gone").output_topic is None
    assert load(f"show {flags} --name platform/gone", OUTPUT_TOPIC="all").output_topic is None
    assert load(f"show {flags} --name platform/gone --output-topic old").output_topic == "old"
    assert load(f"serve {flags}").output_topic is None
    assert load(f"serve {flags} --name a --name platform/errors --name a").all_names == [
        "a",
        "platform/errors",
    ]
    assert "choose one of 'platform/errors', 'platform/orders'" in faults_of(f"sample {flags}")[0]
    assert "did you mean orders?" in faults_of(f"check {flags} --name platform/order")[0]
    assert "cannot start one sampler of a deployment" in faults_of(f"run {flags} --name platform/orders")[0]


@pytest.mark.parametrize("command", ["run", "check", "show", "sample", "reset"])
def test_a_tables_name_is_not_taken_for_another_deployments(config, command):
    assert "its full name is platform/orders" in faults_of(f"{command} {config(FILE)} --name orders")[0]


def test_the_name_of_a_deployment_can_be_overridden_but_not_left_out(config):
    assert load(f"run {config(FILE)} --name staging").samplers[0].name == "staging/orders"
    missing, misplaced = faults_of(f"run -b kafka:9092 {config(FILE.replace('name =', '#') + 'name = 1')}")
    assert "needs a name above its first table" in missing
    assert misplaced.startswith("DEPLOYMENT/errors: name belongs to the whole deployment")
