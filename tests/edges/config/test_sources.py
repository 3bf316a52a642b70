import re

import pytest

from deploy.generate import settings_page
from kreservoir.core.errors import BadSettings
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.config.commands import COMMANDS
from kreservoir.edges.config.flags import FLAGS
from tests.support.settings import RUN, load


def refusal(line, **variables):
    with pytest.raises(BadSettings) as caught:
        load(line, **variables)
    return str(caught.value)


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8", name="file"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_has_two_flags_of_one_name_or_spelling(command):
    flags = [flag for flag in FLAGS if flag.is_accepted_by(command)]
    names = [name for flag in flags for name in (flag.name, *flag.spellings)]
    assert len(names) == len(set(names))


def test_the_defaults_are_the_documented_ones():
    settings = load(RUN)
    assert settings.definition == Definition(seed="s", size=100, key_by=("key",), shards=8)
    assert settings.names == Names("s", "s.samples")
    assert (settings.interval, settings.idle_timeout, settings.grace) == (10_000, 60_000, 30_000)
    assert (settings.memory, settings.max_record_bytes) == (512 << 20, 256 << 10)
    assert (settings.start, settings.listen, settings.top_keys) == ("earliest", ("127.0.0.1", 9464), 0)
    assert settings.registry_config is None


def test_flags_beat_variables_which_beat_the_file(file):
    path = file('size = 1\nshards = 1\nseed = "file"\ntopic = ["f"]')
    settings = load(f"{RUN} --size 3", CONFIG=path, SIZE=2, SHARDS=2, SEED="")
    assert (settings.size, settings.shards, settings.seed, settings.topic) == (3, 2, "file", ["orders"])


def test_everything_can_come_from_variables():
    settings = load(
        "run",
        BOOTSTRAP_SERVER="a:1, [::1]:2",
        NAME="n",
        TOPIC="a, b,^c{1,2}",
        KEY_BY='["topic", "header:h"]',
        WHERE="value:a~x,y",
        EXIT_AT_END="true",
        IDLE_TIMEOUT="never",
        MEMORY="1073741824",
    )
    assert (settings.bootstrap_server, settings.topic) == ("a:1,[::1]:2", ["a", "b", "^c{1,2}"])
    assert (settings.key_by, settings.where) == (["topic", "header:h"], ["value:a~x,y"])
    assert (settings.exit_at_end, settings.idle_timeout, settings.memory) == (True, None, 2**30)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_toml_file_is_read_however_it_was_saved(file, encoding, end):
    lines = [
        'Seed\xa0=\xa0"café"',
        'key-by = "topic"',
        'size = "7"',
        "[kafka]",
        "socket.nagle.disable = true",
    ]
    settings = load(f"{RUN} --config {file(end.join(lines), encoding)}")
    assert (settings.seed, settings.key_by, settings.size) == ("café", ["topic"], 7)
    assert settings.kafka == {"socket.nagle.disable": "true"}


def test_spelling_and_order_do_not_change_the_definition():
    one = load(f"{RUN} --window 60m --where 'value:a > 1' --where value:b=2 --redact 'value:\"c\"[*]'")
    other = load(f"{RUN} --window 1h --slide 1h --where value:b=2 --where value:a>1 --redact value:c[*]")
    assert one.definition == other.definition
    assert (one.definition.slide_ms, one.definition.grace_ms) == (3_600_000, 30_000)


def test_none_and_bytes_are_not_sources():
    definition = load(f"{RUN} --key-by none --weight-by bytes").definition
    assert (definition.key_by, definition.weight_by) == ((), "bytes")


@pytest.mark.parametrize(
    ("given", "address"),
    [
        ("0.0.0.0:0", ("0.0.0.0", 0)),
        (":80", ("0.0.0.0", 80)),
        ("80", ("127.0.0.1", 80)),
        ("[::]:1", ("::", 1)),
    ],
)
def test_listen_takes_the_usual_forms(given, address):
    assert load(f"{RUN} --listen {given}").listen == address


@pytest.mark.parametrize(
    "flags",
    [
        "--size 0",
        "--size 100001",
        "--size 1.5",
        "--shards 257",
        "--top-keys -1",
        "--max-record-bytes 1023",
        "--max-record-bytes 5MiB",
        "--memory 191MiB",
        "--interval 0s",
        "--interval 10",
        "--start middle",
        "--listen nowhere",
        "--listen :65536",
        "--bootstrap-server http://kafka:9092",
        "--name a/b",
        "--name " + "n" * 201,
        "--topic ^(",
        "--topic logs.*",
        "--topic s.samples",
        "--topic s.state",
        "--topic out --output-topic out",
        "--output-topic s.shuffle",
        "--key-by vaule:a",
        "--key-by none --key-by key",
        "--weight-by value:a[*]",
        "--where value:a",
        "--slide 1m",
        "--slide 7m --window 1h",
        "--slide 2h --window 1h",
        "--slide 1s --window 1001s",
        "--records-topic r",
        "--records-topic s.samples --window 1h",
        "--redact key",
        "--redact value:user --key-by value:user.id",
        "--records-topic r --window 1h --redact value:a --schema-registry http://r",
        "--schema-registry registry:8081",
        "--config absent.toml",
        "-F absent.properties",
        "-X linger.ms",
        "-X linger.ms=soon",
    ],
)
def test_a_wrong_setting_is_refused_by_the_name_of_its_flag(flags):
    assert flags.split()[0] in refusal(f"{RUN} {flags}")


def test_the_limits_themselves_are_allowed():
    edge = "--size 100000 --shards 256 --max-record-bytes 4MiB --memory 192MiB --window 1000s --slide 1s"
    assert load(f"{RUN} {edge} --grace 0s").definition.windows.length_ms == 1_000_000


def test_a_wrong_value_is_traced_to_its_variable_or_file(file):
    assert refusal(RUN, SIZE="many") == "--size (from KRESERVOIR_SIZE): 'many' is not a whole number"
    path = file("size = true")
    assert refusal(f"{RUN} --config {path}").startswith(f"--size (from {path}): ")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run", "`run` needs -b/--bootstrap-server, -t/--topic, --name"),
        ("show -b k", "needs --name or --output-topic"),
        ("reset -b k --output-topic o", "needs --name"),
        ("estimate -b k --name s", "STAT"),
        ("estimate -b k --name s count --confidence 95", "--confidence"),
        ("demo --encoding klingon", "--encoding"),
    ],
)
def test_each_command_says_what_it_lacks(line, message):
    assert message in refusal(line)


def test_a_mistyped_name_gets_the_nearest(file):
    assert refusal(f"{RUN} --keyby=key").endswith("did you mean --key-by?")
    assert refusal("estimat").endswith("did you mean estimate?")
    assert refusal(RUN, WINDOWS="1h").endswith("did you mean KRESERVOIR_WINDOW?")
    assert refusal(RUN, SASL_PASSWORD="x").endswith("did you mean KRESERVOIR_KAFKA_SASL_PASSWORD?")
    assert refusal(f"{RUN} --config {file('intervall = 1')}").endswith("did you mean interval?")
    assert refusal(f"{RUN} -X sasl.pasword=x").endswith("did you mean sasl.password?")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--group g", "did you mean --name?"),
        ("--from-beginning", "did you mean --start?"),
        ("--key value:a", "did you mean --key-by?"),
        ("-topic refunds", "did you mean --topic?"),
        ("--exit-at-end=false", "takes no value"),
        ("--state-dir ''", "--state-dir: the path is empty"),
        ("-X security.protocol=TLS", "one of PLAINTEXT, SSL, "),
        ("-X sasl.jaas.config=hunter2", "only from a -F file"),
        ("-X sasl.password=my hunter2", "put quotes around"),
        ("--schema-registry-auth me: hunter2", "put quotes around"),
    ],
)
def test_a_likely_mistake_gets_its_remedy(flags, message):
    assert message in (text := refusal(f"{RUN} {flags}"))
    assert "hunter2" not in text


def test_a_security_variable_without_its_prefix_is_never_ignored():
    assert "did you mean KRESERVOIR_KAFKA_SECURITY_PROTOCOL?" in refusal(RUN, SECURITY_PROTOCOL="SSL")


def test_a_setting_under_the_kafka_table_is_sent_back_up(file):
    path = file("[kafka]\nsize = 5")
    assert "move it above [kafka]" in refusal(f"{RUN} --config {path}")


def test_service_links_and_test_variables_pass_in_silence(caplog):
    links = ["PORT", "SERVICE_HOST", "SERVICE_PORT_METRICS", "KAFKA_PORT", "KAFKA_PORT_9092_TCP_ADDR"]
    assert load(RUN, **dict.fromkeys([*links, "TEST_BOOTSTRAP"], "tcp://10.0.0.1:1")).kafka == {}
    assert not caplog.messages


def test_an_unrelated_variable_gets_only_a_warning(caplog):
    load(RUN, IMAGE="x")
    assert caplog.messages == ["ignoring the variable KRESERVOIR_IMAGE, which is not a setting"]


def test_a_time_format_is_said_to_have_no_effect_only_when_it_has_none(caplog):
    load("sample rows.csv --time-by value:at --time-format excel --since 1h")
    assert not caplog.messages
    load("sample rows.csv --time-format excel")
    assert caplog.messages[0].startswith("--time-format has no effect")


def test_a_client_property_is_not_taken_for_the_setting_of_its_name():
    origins = load(f"{RUN} -X log_level=3", LOG_LEVEL="debug").origins
    assert (origins["log_level"], origins["-X log_level"]) == ("KRESERVOIR_LOG_LEVEL", "-X")


def test_the_samplers_filter_is_not_the_estimates():
    assert load("estimate -b k --name s count", WHERE="value:a=1").where == []
    settings = load("estimate sum --where value:b=2 value:c -b k --output-topic o", WHERE="value:a=1")
    assert (settings.stat, settings.source, settings.where) == ("sum", "value:c", ["value:b=2"])


def test_the_demo_needs_nothing_and_takes_no_cluster_from_the_environment():
    settings = load("demo", BOOTSTRAP_SERVER="production:9092", KAFKA_SECURITY_PROTOCOL="SSL")
    assert (settings.name, settings.duration) == ("demo", 20_000)
    assert (settings.bootstrap_server, settings.kafka) == ("", {})


def test_no_variable_can_confirm_a_reset():
    assert not load("reset -b k --name s", YES="true").yes


def test_properties_are_layered_whatever_their_aliases(file):
    toml = file('[kafka]\n"client.id" = "toml"\nclient.rack = "toml"\nlinger.ms = 1', name="toml")
    properties = file("client.id=file\nqueue.buffering.max.ms=2\ndebug=msg\nmetadata.broker.list=b:1")
    line = f"run -t t --name s -X client.id=a=b --config {toml} -F {properties}"
    settings = load(line, KAFKA_CLIENT_ID="variable", KAFKA_DEBUG="eos")
    assert settings.kafka == {"client.id": "a=b", "client.rack": "toml", "linger.ms": "2", "debug": "eos"}
    assert settings.bootstrap_server == "b:1"


def test_secrets_are_read_from_files_and_kept_out_of_reprs(file):
    settings = load(
        f"{RUN} -X security.protocol=SASL_SSL -X sasl.mechanism=plain --schema-registry https://r",
        KAFKA_SASL_USERNAME="u",
        KAFKA_SASL_PASSWORD_FILE=file(" hunter2,[1] \r\n"),
        SCHEMA_REGISTRY_AUTH_FILE=file("u:hunter2\n", name="auth"),
    )
    assert (settings.kafka["sasl.password"], settings.kafka["sasl.mechanism"]) == (" hunter2,[1] ", "PLAIN")
    assert settings.registry_config == {"url": "https://r", "basic.auth.user.info": "u:hunter2"}
    assert "hunter2" not in repr(settings) + repr(settings.connection)


def test_a_property_survives_an_ascii_locale():
    assert load(f"{RUN} -X client.id=caf\udcc3\udca9").kafka == {"client.id": "café"}


def test_a_property_that_is_named_file_is_not_read():
    settings = load(RUN, KAFKA_SASL_OAUTHBEARER_ASSERTION_FILE="/run/token")
    assert settings.kafka == {"sasl.oauthbearer.assertion.file": "/run/token"}


@pytest.mark.parametrize(
    "flags",
    [
        "-X sasl.pasword=hunter2",
        "-X hunter2",
        "--pasword=hunter2",
        "--schema-registry u:hunter2@r",
        "--schema-registry-auth hunter2",
        "-b u:hunter2@kafka",
    ],
)
def test_a_refusal_does_not_repeat_a_secret(flags):
    assert "hunter2" not in refusal(f"{RUN} {flags}")


@pytest.mark.parametrize(
    "assignment",
    [
        "isolation.level=read_uncommitted",
        "enable.auto.commit=true",
        "auto.offset.reset=latest",
        "group.id=g",
        "group.protocol=consumer",
        "group.instance.id=i",
        "partition.assignment.strategy=cooperative-sticky",
        "transactional.id=t",
        "acks=1",
        "topic.request.required.acks=0",
        "enable.idempotence=false",
        "partitioner=random",
        "enable.partition.eof=false",
        "message.max.bytes=1000",
        "allow.auto.create.topics=true",
    ],
)
def test_a_property_that_would_break_a_guarantee_is_refused_with_the_reason(assignment):
    assert re.fullmatch(r"-X: \S+ cannot be set, because .{20,}", refusal(f"{RUN} -X {assignment}"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-X sasl.username=u -X sasl.password=p", "would go unused"),
        ("-X ssl.ca.location=ca.pem", "nothing would be encrypted"),
        ("-X security.protocol=SASL_SSL", "needs a sasl.mechanism"),
        ("-X security.protocol=SASL_SSL -X sasl.mechanism=SCRAM", "SCRAM-SHA-512"),
        ("-X security.protocol=SASL_SSL -X sasl.mechanism=PLAIN -X sasl.username=u", "needs sasl.password"),
    ],
)
def test_half_a_login_is_refused(flags, message):
    assert message in refusal(f"{RUN} {flags}")


def test_the_reference_page_is_up_to_date():
    assert settings_page.PATH.read_text(encoding="utf-8") == settings_page.render(), "run `make generate`"


def test_the_reference_page_lists_the_commands_to_which_a_flag_matters():
    [row] = re.findall(r"^\| `--interval .*", settings_page.render(), re.MULTILINE)
    assert row.endswith("| run, check, demo |")


def test_the_reference_pages_file_is_valid(file):
    settings = load(f"run --config {file(settings_page.EXAMPLE)}")
    assert (settings.topic, settings.kafka) == (["orders", "refunds"], {"client.rack": "eu-west-1a"})
