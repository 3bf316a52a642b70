import csv
import json
import shlex
from contextlib import nullcontext

import pytest
from confluent_kafka import Producer

from kreservoir.core.errors import BadSettings, CorruptState, Failure
from kreservoir.edges.cli.check import main
from kreservoir.edges.kafka.admin import permissions
from tests.e2e.sampler import orders
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.registry import FakeRegistry
from tests.support.release import release
from tests.support.secure import closed_port
from tests.support.settings import load


@pytest.fixture
def check(capsys):
    """Run `check` in this process, expect `error` if given, and return details by status and subject."""

    def run(sampler, *flags, error=None, **variables):
        settings = load(shlex.join(["check", *sampler.flags, *flags]), **variables)
        with pytest.raises(error) if error else nullcontext():
            assert main(settings) == 0
        lines = map(json.loads, capsys.readouterr().out.splitlines())
        return {(line["status"], line["subject"]): line["detail"] for line in lines}

    return run


def troubles(found):
    return {subject: detail for (status, subject), detail in found.items() if status in ("warning", "failed")}


def test_a_new_sampler_is_tried_and_nothing_is_made(check, sampler, kafka):
    sampler.feed(orders(900))
    found = check(sampler, MEMORY="1Gi")

    assert not troubles(found)
    assert found["set", "--memory"] == "1GiB (from KRESERVOIR_MEMORY)"
    assert found["default", "--output-topic"] == sampler.output
    assert found["ok", "sampler"] == "it is new"
    assert found["ok", "stored format"] == "the sampler will be created with version 3"
    assert found["ok", f"input {sampler.topic}"] == "3 partitions"
    assert found["ok", "keys"] == "7 in all 900 records"
    groups = {group.group_id for group in kafka.admin.list_consumer_groups().result().valid}
    assert not [name for name in kafka.topics() | groups if name.startswith(sampler.name)]


def test_an_existing_sampler_is_compared_with_the_settings_and_left_alone(check, sampler, kafka):
    sampler.feed(orders(90))
    sampler.run_to_end()
    ends = kafka.ends(f"{sampler.name}.positions")

    assert check(sampler)["ok", "sampler"] == "it exists, and accepts these settings"
    assert "--size" in check(sampler, "--size=6", error=BadSettings)["failed", "sampler"]
    assert kafka.ends(f"{sampler.name}.positions") == ends
    kafka.delete_topic(f"{sampler.name}.state")
    assert "kreservoir reset" in check(sampler, error=CorruptState)["failed", "sampler"]


@pytest.mark.parametrize(
    ("partitions", "policy", "complaint"), [(3, "compact", "not --shards 4"), (4, "delete", "cleanup.policy")]
)
def test_an_unsuitable_topic_is_refused_as_run_would(check, sampler, kafka, partitions, policy, complaint):
    kafka.create_topic(f"{sampler.name}.state", partitions, {"cleanup.policy": policy})
    assert complaint in check(sampler, error=BadSettings)["failed", "sampler"]


def test_a_missing_input_is_named(check, sampler):
    assert (
        f"{sampler.topic}s does not exist"
        in check(sampler, "-t", f"{sampler.topic}s", error=Failure)["failed", "input"]
    )


def test_the_registrys_login_is_tried(check, sampler):
    with FakeRegistry(login="me:right") as registry:
        flag = f"--schema-registry={registry.url}"
        assert ("ok", "schema registry") in check(sampler, flag, SCHEMA_REGISTRY_AUTH="me:right")
        refused = check(sampler, flag, error=Failure, SCHEMA_REGISTRY_AUTH="me:wrong")
    assert "401" in refused["failed", "schema registry"]


def test_it_warns_when_nearly_every_record_has_a_key_of_its_own(check, sampler):
    sampler.feed([Record(b"%d" % (n if n % 20 else 0), b"") for n in range(1000)])
    found = check(sampler)

    assert found["ok", "keys"] == "951 in all 1,000 records"
    assert "copying the topic" in found["warning", "keys"]
    assert not troubles(check(sampler, "--key-by=none"))


def test_it_warns_of_records_that_would_be_skipped_and_of_a_path_that_matches_nothing(check, sampler):
    sampler.feed(orders(90))
    found = check(sampler, "--weight-by=value:totl")

    assert (
        found["warning", "skipped"]
        == "90 of the records read would not be counted, for the reason bad_weight"
    )
    assert "value:total" in found["warning", "reading"]


@pytest.mark.parametrize("version", [1, 2])
def test_it_shows_the_stored_format_and_warns_of_an_upgrade(check, sampler, version):
    sampler.feed(orders(10))
    sampler.run_to_end(command=release(version).command)
    found = check(sampler)

    assert found["ok", "stored format"] == f"version {version}"
    assert "upgraded to format version 3" in found["warning", "sampler"]


def test_it_asks_only_for_the_transactional_ids_that_a_replica_uses(check, sampler, monkeypatch):
    """The shared broker has no ACLs, so this records the question. test_security.py has real ones."""
    asked = []

    def record(config):
        asked.append(config["transactional.id"])
        return Producer(config)

    monkeypatch.setattr(permissions, "Producer", record)
    check(sampler)
    assert asked == [f"{sampler.name}.scan-check"]


def test_the_table_has_the_findings_first_and_repeats_a_failure_at_the_end(sampler):
    done = kreservoir("check", *sampler.flags, "-t", f"{sampler.topic}s", "--format=table", status=1)
    findings, in_force = (part.splitlines() for part in done.stdout.split("\n\n"))

    assert findings[0].split()[:2] == ["ok", "connection"]
    assert findings[-1].split()[:2] == ["failed", "input"]
    assert {line.split()[0] for line in in_force} == {"set", "default"}
    assert findings[-1].endswith(json.loads(done.stderr.splitlines()[-1])["message"])


def test_the_table_ends_by_pointing_to_its_warnings(sampler):
    check = ["check", *sampler.flags, "--format=table"]
    assert "at the top" not in kreservoir(*check).stdout
    assert kreservoir(*check, "--redact=value:total").stdout.endswith("See the warning at the top.\n")


@pytest.mark.parametrize("format", ["json", "csv"])
def test_json_and_csv_have_the_settings_first_even_with_a_path_that_is_not_utf_8(sampler, format):
    lines = kreservoir("check", *sampler.flags, "--state-dir=\udcff", "--format", format).stdout.splitlines()
    rows = list(csv.DictReader(lines) if format == "csv" else map(json.loads, lines))
    is_setting = [row["status"] in ("set", "default") for row in rows]

    assert list(rows[0]) == ["status", "subject", "detail"]
    assert is_setting == sorted(is_setting, reverse=True)
    assert rows[is_setting.index(False)]["subject"] == "connection"
    assert r"\udcff" in [row["detail"] for row in rows]


def test_the_table_passes_no_control_character_on(sampler):
    lines = kreservoir("check", *sampler.flags, "--format=table", "--seed=\x1b[2J").stdout.splitlines()
    assert ["set", "--seed", r"\x1b[2J"] in map(str.split, lines)


def test_the_settings_are_printed_without_their_secrets_even_if_nothing_answers(tmp_path):
    (tmp_path / "password").write_text("hunter2\n")
    login = ["-Xsecurity.protocol=SASL_PLAINTEXT", "-Xsasl.mechanism=PLAIN", "-Xsasl.username=me"]
    with closed_port() as port:
        done = kreservoir(
            *("check", "-b", f"127.0.0.1:{port}", "--name=s", "--format=csv", *login),
            *(
                "--schema-registry",
                f"http://me:hunter2@127.0.0.1:{port}",
                "--schema-registry-auth=me:hunter2",
            ),
            env={"KRESERVOIR_KAFKA_SASL_PASSWORD_FILE": str(tmp_path / "password")},
            status=1,
        )
    found = {row["subject"]: row["detail"] for row in csv.DictReader(done.stdout.splitlines())}

    assert found["'--schema-registry"] == f"http://********@127.0.0.1:{port}"
    assert found["'-X sasl.password"] == "******** (from KRESERVOIR_KAFKA_SASL_PASSWORD_FILE)"
    assert "the connection was refused" in found["connection"]
    assert "hunter2" not in done.stdout + done.stderr


def test_it_tries_the_replication_factor(check, sampler):
    assert (
        "--replication-factor" in check(sampler, "--replication-factor=9", error=Failure)["failed", "sampler"]
    )


def test_check_and_run_name_replicas_fewer_than_must_be_in_sync(check, sampler, kafka):
    kafka.create_topic(sampler.output, 4, {"cleanup.policy": "compact", "min.insync.replicas": 9})
    cause = f"the replication factor of {sampler.output}, 1, is below min.insync.replicas=9"

    assert cause in check(sampler)["warning", "topic settings"]
    assert cause in sampler.run_to_end().stderr


def test_it_shows_a_masked_record_and_refuses_a_mistyped_path(check, sampler):
    sampler.feed(orders(90))
    assert '"[redacted]"' in check(sampler, "--redact=value:total")["ok", "masked record"]
    assert "value:total" in check(sampler, "--redact=value:totl", error=BadSettings)["failed", "masks"]


def test_it_says_what_run_would_make_of_other_settings(check, sampler):
    sampler.run_to_end()
    assert "start again" in check(sampler, "--shards=2")["ok", "sampler"]
    sampler.feed(orders(90))
    sampler.run_to_end()
    assert "will rewrite its samples, which cannot be undone" in check(sampler, "--size=4")["ok", "sampler"]


def test_it_forecasts_from_the_rate_of_the_input(check, sampler):
    sampler.feed([each._replace(timestamp=10**12 + 20 * n) for n, each in enumerate(orders(900))])
    found = check(sampler)

    assert "at 50 records a second" in found["ok", "bytes a day"]
    assert found["ok", "memory"] == "up to about 100 MiB a replica"
    assert ("ok", "disk") in found
