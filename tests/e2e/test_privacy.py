"""What is redacted reaches nothing that the sampler writes, and records cannot drive a terminal."""

import base64
import json
import os
import re
import subprocess
from contextlib import suppress

import pytest

from tests.e2e.sampler import as_json
from tests.support.kafka import unique
from tests.support.masking import SECRET as HASH_SECRET
from tests.support.masking import hashed
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.record import Record
from tests.support.waiting import PATIENCE_S

SECRET = "4111-1111-1111-1111"
HARMLESS = "a-harmless-marker"
"""Planted beside the secret. Finding it shows that the search can see into a place."""

T0, MINUTE = 1_700_000_040_000, 60_000
REDACT = ["value:card", "value:lines[*].card", "value:wallet", "key:card", "header:card"]


def holds(data, text):
    """As it stands, or in base64 at any alignment."""
    plain = text.encode()
    encoded = [base64.b64encode(plain[skip:])[:-4] for skip in range(3)]
    return any(spelling in data for spelling in (plain, *encoded))


def contents(kafka, topic):
    """As the consumer decompresses them, aborted transactions included."""
    records = kafka.read(topic, committed=False)
    parts = [part for it in records for part in (it.key, it.value, *(data for _, data in it.headers))]
    return b"\n".join(filter(None, parts))


def planted():
    """By the name of the reservoir that each goes to, in its header."""
    card, note = f'"card":"{SECRET}"', f'"note":"{HARMLESS}"'
    records = {
        "plain": Record(None, as_json(note=HARMLESS, card=SECRET)),
        "pretty": Record(None, f'{{\n{note},\n"lines":[{{{card}}},{{{card}}}]}}\n'.encode()),
        "repeated": Record(None, f'{{{card},"\\u0063ard":"{SECRET}","card":null}}'.encode()),
        "named": Record(None, as_json(wallet={SECRET: 1})),
        "key": Record(as_json(card=SECRET), b"{}"),
        "header": Record(None, None, (("card", SECRET.encode()), ("card", b"\xff" + SECRET.encode()))),
        "cut": Record(None, as_json(card=SECRET, padding="x" * 2000)),
        "broken": Record(None, f"{{{card}".encode()),
        "latin-1": Record(None, f'{{{card},"name":"é"}}'.encode("latin-1")),
        "deep": Record(None, f'{{{card},"a":{"[" * 100}{"]" * 100}}}'.encode()),
        "broken key": Record(f"{{{card}".encode(), b"{}"),
    }
    return [
        record._replace(headers=(*record.headers, ("case", case.encode()), ("time", b"%d" % T0)))
        for case, record in records.items()
    ]


def test_a_redacted_field_reaches_no_topic_store_or_log(make_sampler, kafka, tmp_path):
    store, records_topic = tmp_path / "store", unique("sampled")
    sampler = make_sampler(
        *(f"--redact={source}" for source in REDACT),
        *("--records-topic", records_topic, "--state-dir", store, "--log-level=debug"),
        key_by=("header:case",),
        where=("value:mistyped=null",),
        time_by="header:time",
        window=MINUTE,
        partitions=1,
        max_record_bytes=1024,
    )
    places = {}

    # Merge purges the shuffle topic as it publishes, so first nothing may be due.
    first = sampler.start("--interval=1h").wait_until_ready()
    timeless = Record(None, as_json(card=SECRET), (("card", SECRET.encode()),))
    sampler.feed([*planted(), timeless])
    sampler.wait_for_metric("records_consumed_total", len(planted()) + 1)
    places["shuffle"] = contents(kafka, f"{sampler.name}.shuffle")
    first.stop()

    # A final window's state is deleted, so look while the window is open.
    second = sampler.run_to_end()
    places["state"] = contents(kafka, f"{sampler.name}.state")
    places["store"] = b"".join(file.read_bytes() for file in store.iterdir())

    sampler.feed([Record(None, b"{}", (("time", b"%d" % (T0 + 9 * MINUTE)),))])
    third = sampler.run_to_end()
    places["records"] = contents(kafka, records_topic)
    places["output"] = contents(kafka, sampler.output)

    assert [place for place, data in places.items() if not holds(data, HARMLESS)] == []
    places["positions"] = contents(kafka, f"{sampler.name}.positions")
    places["logs"] = (first.log + second.stderr + third.stderr).encode()
    assert [place for place, data in places.items() if holds(data, SECRET)] == []
    assert "Skipped the record" in first.log
    assert "value:mistyped is found in none" in first.log

    sampled = {it["key"]: it["records"][0] for it in kafka.snapshots(sampler.output) if it["final"]}
    withheld = {case for case, record in sampled.items() if record.get("withheld")}
    assert withheld == {"broken", "deep", "broken key"}
    assert {sampled[case]["value"] for case in withheld} == {None}
    written = {dict(it.headers)["case"].decode(): it for it in kafka.read(records_topic)}
    assert written.keys() == sampled.keys() - withheld - {"cut"}
    assert written["plain"].value == as_json(note=HARMLESS, card="[redacted]")


ESCAPES = "\x1b[2J\x1b]0;title\x07\x9b31m\x08\u202e"


def on_a_terminal(*args):
    """All that the command writes, to either stream."""
    ours, theirs = os.openpty()
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    env = environment({"TERM": "xterm", "COLUMNS": "300", "PYTHONUTF8": "1"})
    with subprocess.Popen([*COMMAND, *map(str, args)], env=env, **streams) as process:
        os.close(theirs)
        written = b""
        with suppress(OSError):  # Linux reports the end of a terminal as an error.
            while chunk := os.read(ours, 65536):
                written += chunk
    os.close(ours)
    assert process.returncode == 0, written
    return written.decode()


def test_escape_codes_in_records_do_nothing_to_a_terminal(make_sampler):
    sampler = make_sampler(where=("value:mistyped=null",))
    codes = ESCAPES.encode()
    values = [codes, json.dumps({ESCAPES: ESCAPES}, ensure_ascii=False).encode()]
    sampler.feed([Record(b"key" + codes, value, ((ESCAPES, codes),)) for value in values])
    show = ["show", "-b", sampler.kafka.bootstrap, "--name", sampler.name]
    commands = [["run", "-e", "--listen=127.0.0.1:0", *sampler.flags], show]
    for command in [*commands, [*show, "--format=json"], [*show, "--format=csv"]]:
        written = on_a_terminal(*command)
        assert "]0;title" in written
        assert not re.search(r"[\x00-\x09\x0b\x0c\x0e-\x1f\x7f-\x9f\u202e]", written), written


EMAIL = "ann@example.com"
WITH_SECRET = {"KRESERVOIR_HASH_SECRET": HASH_SECRET}


def everything(kafka, sampler):
    return b"\n".join(contents(kafka, f"{sampler.name}.{it}") for it in ("samples", "state", "positions"))


def test_no_wrapping_or_copy_gets_a_field_past_its_mask(make_sampler, kafka):
    row = {"email": EMAIL, "note": HARMLESS}
    values = [
        {"Email": EMAIL},
        [row],
        json.dumps(row),
        {"schema": {"type": "struct"}, "payload": row},
        {"users": [row]},
        {"before": row, "after": row | {"email": "new"}, "op": "u"},
    ]
    records = [Record(None, json.dumps(value).encode()) for value in values]
    records.append(Record(EMAIL.encode(), as_json(**row), (("Authorization", b"Bearer " + SECRET.encode()),)))
    masks = ["value:email", "value:users.email", "value:after.email", "header:authorization"]
    sampler = make_sampler(*(f"--redact={source}" for source in masks), key_by=("topic",), size=10)
    sampler.feed(records)
    log = sampler.run_to_end().stderr

    (snapshot,) = kafka.snapshots(sampler.output)[-1:]
    assert len(snapshot["records"]) == len(records)
    written = everything(kafka, sampler) + log.encode()
    assert [holds(written, text) for text in (HARMLESS, EMAIL, SECRET)] == [True, False, False]
    assert "value:..email" in log


@pytest.mark.parametrize("masks", [(), ("--hash=key",)], ids=["plain", "hashed"])
def test_show_suggests_the_secret_for_a_missing_key_only_if_the_sampler_hashes(make_sampler, kafka, masks):
    sampler = make_sampler(*masks)
    sampler.feed([Record(b"k", as_json(email=EMAIL))])
    sampler.run_to_end(env=WITH_SECRET)
    warning = kreservoir("show", "-b", kafka.bootstrap, "--name", sampler.name, "absent").stderr
    assert "no snapshot of the key 'absent'" in warning
    assert ("KRESERVOIR_HASH_SECRET" in warning) == bool(masks)


def test_a_mistyped_path_is_refused_before_anything_is_created(make_sampler, kafka):
    sampler = make_sampler()
    sampler.feed([Record(EMAIL.encode(), as_json(email=EMAIL))])
    assert "Use --redact value:email," in sampler.run_to_end("--redact=value:emial", status=2).stderr
    check = ["check", *sampler.flags]
    assert "Use --redact value:email," in kreservoir(*check, "--redact=value:emial", status=2).stderr

    report = kreservoir(*check, "--redact=value:email").stdout
    findings = {it["subject"]: it["detail"] for it in map(json.loads, report.splitlines())}
    assert json.loads(findings["masked record"])["value"] == {"email": "[redacted]"}
    assert ("it is new" in report, "--hash key" in report, EMAIL in report) == (True, True, False)


def test_a_mistyped_mask_that_is_added_later_is_reported_even_if_the_input_is_idle(make_sampler):
    sampler = make_sampler()
    sampler.feed([Record(b"k", as_json(email=EMAIL))])
    sampler.run_to_end()
    assert "but they have value:email" in sampler.run_to_end("--redact=value:emial").stderr
    assert "give it as well as any new one" in sampler.run_to_end("--redact=value:email", status=2).stderr
    assert "matches no" not in sampler.run_to_end("--redact=value:emial?", "--redact=value:email").stderr


def test_a_path_is_tried_on_the_first_records_even_if_they_come_later(make_sampler, kafka):
    sampler = make_sampler()
    replica = sampler.start("--redact=value:emial").wait_until_ready()
    sampler.feed([Record(b"k", as_json(email=EMAIL))])
    assert replica.process.wait(PATIENCE_S) == 2
    assert "Use --redact value:email," in replica.log
    assert not holds(everything(kafka, sampler) + contents(kafka, f"{sampler.name}.shuffle"), EMAIL)


def test_a_running_sampler_warns_of_a_renamed_field_and_counts_it(make_sampler):
    sampler = make_sampler("--redact=value:email")
    sampler.feed([Record(b"k", as_json(email=EMAIL))])
    sampler.run_to_end()
    replica = sampler.start().wait_until_ready()
    sampler.feed([Record(b"k", as_json(e_mail="x"))] * 3)
    sampler.wait_for_metric("mask_misses_total", 3, mask="--redact value:email")
    assert "they have value:e_mail" in replica.log


def test_a_hashed_key_is_found_by_the_plain_one_and_only_with_its_secret(make_sampler, kafka):
    sampler = make_sampler("--hash=key", "--hash=value:email")
    sampler.feed([Record(EMAIL.encode(), as_json(email=EMAIL)), Record(b"other", b"{}")])
    assert "set KRESERVOIR_HASH_SECRET" in sampler.run_to_end(status=2).stderr
    sampler.run_to_end(env=WITH_SECRET)
    changed = sampler.run_to_end(env={"KRESERVOIR_HASH_SECRET": "another"}, status=2)
    assert "KRESERVOIR_HASH_SECRET has changed" in changed.stderr

    snapshot = json.loads(sampler.command("show", EMAIL, "--format=json", env=WITH_SECRET).stdout)
    assert snapshot["key"] == snapshot["records"][0]["value"]["email"] == hashed(EMAIL)
    assert not any(holds(everything(kafka, sampler), text) for text in (EMAIL, HASH_SECRET))


@pytest.mark.parametrize("command", ["demo", "sample"])
def test_a_mistyped_path_prints_no_sample_of_a_file(command, tmp_path):
    file = tmp_path / "users.jsonl"
    file.write_bytes(as_json(email=EMAIL) + b"\n")
    refused = kreservoir(command, file, "--redact=value:emial", "--format=json", status=2)
    assert (refused.stdout, "Use --redact value:email," in refused.stderr) == ("", True)
