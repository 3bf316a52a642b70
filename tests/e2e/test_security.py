"""Logins and ACLs, on a broker that demands them. The ACLs are those of the table in docs/security.md."""

import base64
import json
import re
import shlex
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module

import pytest

from kreservoir.core.errors import Failure
from tests.e2e.sampler import Sampler, orders, seen
from tests.support.broker import ROOT
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.process import kreservoir
from tests.support.release import release
from tests.support.secure import MODULES, PASSWORD, PLAINER_PASSWORD, secure_kafka
from tests.support.settings import load
from tests.support.waiting import wait_for

TLS = {"security.protocol": "SSL", "ssl.ca.location": "ca.pem"}
MUTUAL = TLS | {"ssl.certificate.location": "admin.pem", "ssl.key.location": "admin.pem"}
PLAIN = {
    "security.protocol": "SASL_PLAINTEXT",
    "sasl.mechanism": "PLAIN",
    "sasl.username": "admin",
    "sasl.password": PASSWORD,
}
SCRAM = TLS | {
    "security.protocol": "SASL_SSL",
    "sasl.mechanism": "SCRAM-SHA-512",
    "sasl.username": "admin",
    "sasl.password": PLAINER_PASSWORD,
}
OAUTH = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "OAUTHBEARER"}
LIMITED = PLAIN | {"sasl.username": "limited"}

ACL_ROW = r"(?m)^\| `(\w+)` \| ([a-z ]+) \| `(\S+)` \| ([\w, ]+) \|$"
ACLS = [
    (command, kind, name, operation)
    for command, kind, name, operations in re.findall(ACL_ROW, (ROOT / "docs/security.md").read_text())
    for operation in operations.split(", ")
]
PURGE = ("run", "topic", "NAME.shuffle", "Delete")


@pytest.fixture(scope="module")
def secure(kafka_jars, tmp_path_factory, pytestconfig):
    base = tmp_path_factory.getbasetemp()
    with secure_kafka(base.parent if hasattr(pytestconfig, "workerinput") else base) as broker:
        yield broker


@pytest.fixture(autouse=True)
def _among_the_certificates(secure, monkeypatch):
    monkeypatch.chdir(secure.files)


def new_sampler(secure, directory):
    topic = secure.root.create_topic(partitions=1)
    sampler = Sampler(secure.root, Rules(unique("s"), size=5), [topic], directory, "--shards=1")
    sampler.feed(orders(200))
    return sampler


@pytest.fixture
def sampler(secure, tmp_path):
    with new_sampler(secure, tmp_path) as sampler:
        yield sampler


@pytest.fixture(scope="module")
def finished(secure, tmp_path_factory):
    """A sampler that has run, for tests that leave it as it is."""
    sampler = new_sampler(secure, tmp_path_factory.mktemp("finished"))
    sampler.run_to_end()
    return sampler


@pytest.fixture
def identity_provider(monkeypatch):
    """Properties for a token endpoint, which gives the client that knows its secret a token for `admin`."""

    def encode(part):
        return base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=")

    class Endpoint(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            known = base64.b64decode(self.headers["Authorization"].split()[1]) == b"sampler:s3cret"
            claims = {"sub": "admin", "iat": int(time.time()), "exp": int(time.time()) + 3600}
            token = {"access_token": f"{encode({'alg': 'none'})}.{encode(claims)}."}
            self.send_response(200 if known else 401)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(token if known else {"error": "invalid_client"}).encode())

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Endpoint) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield OAUTH | {
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": f"http://127.0.0.1:{server.server_port}/token",
            "sasl.oauthbearer.client.id": "sampler",
            "sasl.oauthbearer.client.secret": "s3cret",
        }
        server.shutdown()


def login(secure, listener, properties):
    return ["-b", secure.addresses[listener], *(f"-X{name}={value}" for name, value in properties.items())]


def call(command, sampler, *flags):
    """In this process, which saves starting one. Where the command would exit 1, this raises `Failure`."""
    own = {"show": ["--name", sampler.name], "reset": ["--name", sampler.name, "--yes"]}
    line = shlex.join(map(str, [command, *own.get(command, sampler.flags), *flags]))
    assert import_module(f"kreservoir.edges.cli.{command}").main(load(line)) == 0


def total_seen(output):
    return sum(json.loads(line)["seen"] for line in output.splitlines())


@pytest.mark.parametrize(("listener", "properties"), [("MTLS", MUTUAL), ("SCRAM", SCRAM)])
def test_the_service_runs_behind_a_login(secure, sampler, listener, properties):
    done = sampler.run_to_end(*login(secure, listener, properties), "--log-level=debug")
    assert sum(seen(sampler.audit()).values()) == 200
    assert "s3cret" not in done.stderr


def test_the_service_runs_on_oauth(secure, sampler, identity_provider):
    sampler.run_to_end(*login(secure, "OAUTH", identity_provider))
    assert sum(seen(sampler.audit()).values()) == 200


@pytest.mark.parametrize(
    ("listener", "properties"),
    [
        ("TLS", TLS),
        ("MTLS", TLS | {"ssl.keystore.location": "admin.p12", "ssl.keystore.password": PLAINER_PASSWORD}),
        ("PLAIN", PLAIN),
        ("SCRAM", SCRAM | {"sasl.mechanism": "SCRAM-SHA-256"}),
    ],
)
def test_snapshots_are_read_behind_a_login(secure, finished, listener, properties, capsys):
    call("show", finished, *login(secure, listener, properties))
    assert total_seen(capsys.readouterr().out) == 200


JAVA_FILES = {
    "PLAIN": f"""
        security.protocol=SASL_PLAINTEXT
        sasl.mechanism=PLAIN
        sasl.jaas.config={MODULES}.plain.PlainLoginModule required username='admin' password='{PASSWORD}';
        key.serializer=org.apache.kafka.common.serialization.StringSerializer
    """,
    "SCRAM": f"""
        security.protocol=SASL_SSL
        sasl.mechanism=SCRAM-SHA-512
        sasl.jaas.config={MODULES}.scram.ScramLoginModule required \\
            username="admin" password="{PLAINER_PASSWORD}";
        ssl.truststore.type=PEM
        ssl.truststore.location=ca.pem
    """,
    "MTLS": """
        security.protocol=SSL
        ssl.truststore.type=PEM
        ssl.truststore.certificates={ca}
        ssl.keystore.type=PEM
        ssl.keystore.location=admin.pem
    """,
    "OAUTH": f"""
        security.protocol=SASL_PLAINTEXT
        sasl.mechanism=OAUTHBEARER
        sasl.oauthbearer.token.endpoint.url={{url}}
        sasl.login.callback.handler.class={MODULES}.oauthbearer.OAuthBearerLoginCallbackHandler
        sasl.jaas.config={MODULES}.oauthbearer.OAuthBearerLoginModule required \\
            clientId="sampler" clientSecret="s3cret";
    """,
}


@pytest.mark.parametrize("listener", JAVA_FILES)
def test_a_java_file_logs_in(secure, finished, listener, identity_provider, tmp_path, capsys):
    ca = (secure.files / "ca.pem").read_text().strip().replace("\n", " \\\n")
    text = JAVA_FILES[listener].format(ca=ca, url=identity_provider["sasl.oauthbearer.token.endpoint.url"])
    file = tmp_path / "client.properties"
    file.write_text(f"bootstrap.servers={secure.addresses[listener]}{text}")
    call("show", finished, "-F", file)
    assert total_seen(capsys.readouterr().out) == 200


def test_a_refused_login_exits_1_and_keeps_the_password(secure, sampler):
    done = sampler.run_to_end(*login(secure, "PLAIN", PLAIN | {"sasl.password": "hunter2"}), status=1)
    assert "the login was refused" in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize(
    ("listener", "properties", "cause"),
    [
        ("SCRAM", SCRAM | {"sasl.password": "wrong"}, "the login was refused"),
        ("PLAIN", PLAIN | {"sasl.mechanism": "SCRAM-SHA-256"}, "supported mechanisms: PLAIN"),
        ("TLS", TLS | {"ssl.ca.location": "stranger.pem"}, "certificate is not trusted"),
        ("MTLS", TLS, "client certificate"),
        ("TLS", {}, "TLS|SSL"),
        ("PLAIN", {}, "a login"),
        ("PLAINTEXT", TLS, "may be plaintext"),
        ("ASTRAY", {}, "advertised.listeners"),
    ],
)
def test_a_failure_to_connect_names_its_cause(secure, finished, listener, properties, cause):
    with pytest.raises(Failure, match=cause):
        call("show", finished, *login(secure, listener, properties))


def test_a_refused_client_secret_is_a_refused_login(secure, finished, identity_provider):
    wrong = identity_provider | {"sasl.oauthbearer.client.secret": "hunter2"}
    with pytest.raises(Failure, match=r"the login was refused.*invalid_client") as caught:
        call("show", finished, *login(secure, "OAUTH", wrong))
    assert "hunter2" not in str(caught.value)


def allowing(secure, sampler, command, but=None):
    """The command's ACLs. In place of the one left out comes Describe, so that all goes well for longer."""
    return secure.allowing(
        {
            (
                kind,
                resource(sampler, name),
                "Describe" if (taker, kind, name, operation) == but else operation,
            )
            for taker, kind, name, operation in ACLS
            if taker == command
        }
    )


def resource(sampler, name):
    return name.replace("INPUT", sampler.topic).replace("NAME", sampler.name)


def naming(sampler, acl):
    _, kind, name, operation = acl
    return rf"\b{operation} on the {kind}[a-z ]* '{resource(sampler, name).removesuffix('*')}"


def acls_of(*commands):
    return [pytest.param(acl, id="-".join(acl)) for acl in ACLS if acl[0] in commands]


def test_each_command_needs_no_more_than_its_acls(secure, sampler, capsys):
    limited = login(secure, "PLAIN", LIMITED)
    with allowing(secure, sampler, "run"):
        call("check", sampler, *limited)
        replica = sampler.start(*limited)
        sampler.wait_until_exact()
        wait_for(lambda: secure.root.starts(f"{sampler.name}.shuffle")[0], "the shuffle to be purged")
        replica.stop()
        assert "authoriz" not in replica.log
        call("check", sampler, *limited)
    capsys.readouterr()
    with allowing(secure, sampler, "show"):
        call("show", sampler, *limited)
        assert total_seen(capsys.readouterr().out) == 200
    for command in ("verify", "reset"):
        with allowing(secure, sampler, command):
            call(command, sampler, *limited)
    assert f"{sampler.name}.state" not in secure.root.topics()


@pytest.mark.parametrize("acl", [it for it in acls_of("run") if it.values != (PURGE,)])
def test_run_names_a_missing_acl(secure, sampler, acl):
    with allowing(secure, sampler, "run", but=acl):
        done = sampler.run_to_end(*login(secure, "PLAIN", LIMITED), status=1)
    assert re.search(naming(sampler, acl), done.stderr.splitlines()[-1]), done.stderr


def test_run_goes_on_with_a_warning_when_it_may_not_purge(secure, sampler):
    with allowing(secure, sampler, "run", but=PURGE):
        replica = sampler.start(*login(secure, "PLAIN", LIMITED))
        wait_for(lambda: re.search(naming(sampler, PURGE), replica.log), "the warning")
        sampler.feed(orders(100))
        sampler.wait_until_exact()
        replica.stop()


@pytest.mark.parametrize("granted", [[], ["Describe"]], ids=["no-right", "describe-only"])
def test_an_input_that_may_no_longer_be_read_is_paused_until_it_may(secure, sampler, granted):
    sampler.topics.append(other := secure.root.create_topic(partitions=1))
    sampler.run_to_end()
    secure.root.produce(other, orders(10))
    with allowing(secure, sampler, "run"), secure.allowing({("topic", other, each) for each in granted}):
        replica = sampler.start(*login(secure, "PLAIN", LIMITED))
        sampler.feed(orders(100))
        sampler.wait_until_exact(excused=lambda record: record.topic == other)
        sampler.wait_for_metric("topic_paused", 1, topic=other)
        with secure.allowing({("topic", other, "Read")}):
            sampler.wait_until_exact()
            replica.stop()
    [line] = [line for line in replica.log.splitlines() if "is paused" in line]
    assert re.search(f"needs the ACL (Read|Describe) on the topic '{other}'", line)


def test_a_new_sampler_with_masks_starts_although_its_pattern_matches_an_unreadable_topic(secure, sampler):
    secure.root.produce(
        other := secure.root.create_topic(f"{sampler.topic}-secret", partitions=1), orders(10)
    )
    with allowing(secure, sampler, "run"), secure.allowing({("topic", other, "Describe")}):
        flags = ("-t", f"^{sampler.topic}", "--redact=header:token")
        sampler.start(*flags, *login(secure, "PLAIN", LIMITED))
        sampler.wait_until_exact()
        sampler.wait_for_metric("topic_paused", 1, topic=other)


@pytest.mark.parametrize("acl", acls_of("run"))
def test_check_names_a_missing_acl_of_run(secure, finished, sampler, acl):
    sampler = sampler if "Create" in acl else finished
    with allowing(secure, sampler, "run", but=acl), pytest.raises(Failure, match=naming(sampler, acl)):
        call("check", sampler, *login(secure, "PLAIN", LIMITED))


def test_check_lists_all_that_is_missing_at_once(secure, finished):
    done = kreservoir("check", *finished.flags, *login(secure, "PLAIN", LIMITED), status=1)
    for acl in ACLS:
        if acl[0] == "run" and "Create" not in acl:
            assert re.search(naming(finished, acl).replace(" on ", r"[\w, ]* on "), done.stdout), acl


@pytest.mark.parametrize("acl", acls_of("show", "verify"))
def test_a_reader_names_a_missing_acl(secure, finished, acl):
    with allowing(secure, finished, acl[0], but=acl), pytest.raises(Failure, match=naming(finished, acl)):
        call(acl[0], finished, *login(secure, "PLAIN", LIMITED))


def test_reset_changes_nothing_unless_it_has_every_acl(secure, sampler):
    sampler.run_to_end()
    limited = login(secure, "PLAIN", LIMITED)
    ends = secure.root.ends(sampler.output)
    for acl in (it for it in ACLS if it[0] == "reset"):
        lack = naming(sampler, acl).replace(" on ", r"[\w, ]* on ")
        with (
            allowing(secure, sampler, "reset", but=acl),
            pytest.raises(Failure, match=f"nothing was changed.*{lack}"),
        ):
            call("reset", sampler, *limited)
    assert secure.root.ends(sampler.output) == ends
    assert secure.root.committed(f"{sampler.name}.scan", sampler.topic) == {0: 200}
    with allowing(secure, sampler, "reset"):
        call("reset", sampler, *limited)
    assert not [topic for topic in secure.root.topics() if topic.startswith(sampler.name)]


def test_check_warns_of_the_acls_that_reset_would_lack(secure, finished, capsys):
    with allowing(secure, finished, "run"):
        call("check", finished, *login(secure, "PLAIN", LIMITED))
    [reset] = (
        it for it in map(json.loads, capsys.readouterr().out.splitlines()) if it["subject"] == "reset needs"
    )
    assert reset["status"] == "warning"
    assert f"lacks Delete on the topic '{finished.name}.state'" in reset["detail"]
    assert f"Delete on the group '{finished.name}.merge'" in reset["detail"]


def test_run_goes_on_with_a_warning_when_it_may_not_tighten_its_topics(secure, finished):
    with allowing(secure, finished, "run"):
        done = finished.run_to_end("--erase-within=10h", *login(secure, "PLAIN", LIMITED))
    assert re.search(
        r"cannot set max.compaction.lag.ms=3600000 on .*AlterConfigs.*--erase-within", done.stderr
    )


@pytest.mark.parametrize("format_version", [1, 2])
def test_redacted_windows_of_a_release_open_without_read_on_the_output(secure, sampler, format_version):
    flags = ("--window=1m", "--redact=value:total")
    topic = secure.root.create_topic(partitions=1)
    secure.root.produce(topic, [it._replace(timestamp=10**12 + 3000 * n) for n, it in enumerate(orders(60))])
    sampler.topics[:] = [topic]
    sampler.run_to_end(*flags, command=release(format_version).command)
    assert any(snapshot["final"] for snapshot in secure.root.snapshots(sampler.output))

    acls = {(kind, resource(sampler, name), it) for command, kind, name, it in ACLS if command == "run"}
    acls.remove(("topic", f"{sampler.name}.*", "Read"))
    acls |= {("topic", f"{sampler.name}.{it}", "Read") for it in ("shuffle", "state", "positions")}
    with secure.allowing(acls):
        done = sampler.run_to_end(*flags, *login(secure, "PLAIN", LIMITED))
    assert f"without the ACL Read on {sampler.output}" in done.stderr


def test_an_upgrade_without_read_on_the_output_never_skips_a_rule_that_is_due(secure, sampler):
    topic = secure.root.create_topic(partitions=1)
    secure.root.produce(topic, [it._replace(timestamp=10**12 + 3000 * n) for n, it in enumerate(orders(60))])
    sampler.topics[:] = [topic]
    sampler.run_to_end("--window=1m", command=release(2).command)
    sampler.command("forget", "value:order=1", "--yes", status=1)

    acls = {(kind, resource(sampler, name), it) for command, kind, name, it in ACLS if command == "run"}
    acls.remove(("topic", f"{sampler.name}.*", "Read"))
    acls |= {("topic", f"{sampler.name}.{it}", "Read") for it in ("shuffle", "state", "positions")}
    with secure.allowing(acls):
        done = sampler.run_to_end("--window=1m", *login(secure, "PLAIN", LIMITED), status=1)
    assert sampler.output in done.stderr
    assert "keep the looser masks" not in done.stderr
