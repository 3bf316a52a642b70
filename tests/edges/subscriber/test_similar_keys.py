"""What the commands and the library say when a key has no snapshot."""

import subprocess
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir import latest, subscribe
from kreservoir.core.privacy.hashing import Hasher, fingerprint
from kreservoir.core.sampler import Definition
from kreservoir.edges.subscriber import similar_keys
from kreservoir.edges.subscriber.similar_keys import SimilarKeys
from kreservoir.edges.subscriber.subscriber import hash_secret_advice, parse_key_argument
from tests.edges.subscriber.test_subscriber import Output
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.snapshots import snapshot

ID = UUID(int=2**127 + 5)
SECRET = "s" * 32
HASHED = Hasher(SECRET)(b"megacorp")


def advice(text, stored, secret=None):
    return SimilarKeys(parse_key_argument(text, secret)).add_all(stored).advice("they are hashed")


@pytest.mark.parametrize(
    ("text", "stored", "label"),
    [
        ("megacorp", b'["megacorp","5"]', None),
        ("5", b'["megacorp","5"]', None),
        ("mega", b'["megacorp","5"]', None),
        ("megacorp,5", b'["megacorp","5"]', None),
        ('["megacorp", 5]', b'["megacorp","5"]', None),
        ('["megacorp"]', b'["megacorp","5"]', None),
        ("[megacorp,null]", b'["megacorp",null]', None),
        ("42", b'{"id":42}', None),
        ("42", b"42.0", None),
        ("42", b"042", None),
        ("42", b'"42"', '""42""'),
        ('"42"', b"42", None),
        ("42", (42).to_bytes(8), "base64:AAAAAAAAACo="),
        ("-2", (-2).to_bytes(4, signed=True), "base64://///g=="),
        (str(ID), ID.bytes, "base64:gAAAAAAAAAAAAAAAAAAABQ=="),
        ("MegaCorp", b"megacorp", None),
        ("école", "ÉCOLE".encode(), None),
        ("megacorp", b"megacorp ", '"megacorp "'),
        ("/w==", b"\xff", "base64:/w=="),
        ("shop", b"shop\x00\xff", "base64:c2hvcAD/"),
    ],
)
def test_the_key_that_was_probably_meant_is_named(text, stored, label):
    found = advice(text, [None, b"other", b'["other","6"]', b"7", b"\xfe" * 8, stored])
    assert found.endswith(f"these are like it: {label or stored.decode()}")


def test_the_closest_come_first_and_a_long_list_says_that_it_is_cut():
    stored = [*(b"acme-%d" % n for n in range(9)), b'["acme","1"]', b"ACME"]
    assert advice("acme", stored).endswith('ACME, ["acme","1"], acme-0, acme-1, acme-2 and more')


def test_hashes_are_mentioned_only_if_the_keys_are_hashed():
    assert advice("megacorp", [b"other"]) == "check its spelling against the list of keys"
    assert advice("megacorp", [HASHED]) == advice("megacorp", [b'["%b","5"]' % HASHED]) == "they are hashed"
    assert HASHED.decode() in advice("megacorp", [b'["%b","5"]' % HASHED], SECRET)


def test_the_secret_is_blamed_only_if_it_is_missing_or_may_be_wrong():
    hashed = Definition(seed="", hash=("key",), hash_fingerprint=fingerprint(SECRET))
    assert "so set KRESERVOIR_HASH_SECRET" in hash_secret_advice(None, hashed)
    assert "is not the secret" in hash_secret_advice("another", hashed)
    assert "check its spelling, and that" in hash_secret_advice(SECRET)
    assert hash_secret_advice(SECRET, hashed) is None
    assert hash_secret_advice(None, Definition(seed="", hash=("value:user",))) is None


def test_a_search_that_gives_up_says_so_and_names_no_key_that_may_have_been_erased(monkeypatch):
    monkeypatch.setattr(similar_keys, "MAX_EXAMINED", 2)
    assert advice("a", [b"A", b"b", b"c"]).endswith("(they could not all be searched for a similar one)")


_KEYS = st.binary() | st.text('[]{}",:\\ae1-u8d ').map(str.encode) | st.just(b"[" * 5000) | st.none()


@given(_KEYS, _KEYS)
def test_any_key_can_be_compared_with_any_other(wanted, stored):
    assert SimilarKeys([wanted]).add_all([stored]).advice(None).isprintable()


def test_a_saved_file_is_searched(tmp_path):
    (file := tmp_path / "saved").write_bytes(snapshot(key=b'["megacorp","5"]').to_json())
    done = kreservoir("estimate", "count", "--from", file, "--key", "megacorp")
    assert (done.stdout, r"like it: [\"megacorp\",\"5\"]" in done.stderr) == ("", True)


@pytest.fixture(scope="module")
def output(kafka):
    output = Output(kafka)
    for partition, key in enumerate(
        [b'["megacorp","5"]', b'["megacorp","6"]', b'["megacorp","erased"]', b"42"]
    ):
        output.publish(key=key, partition=partition % 2)
    [erased] = output.records(key=b'["megacorp","erased"]')
    kafka.produce(output.topic, [erased._replace(value=None)])
    return output


SUGGESTION = 'like it: ["megacorp","5"], ["megacorp","6"]'


def test_show_and_tail_name_the_keys_of_every_partition_but_not_an_erased_one(output):
    shown = kreservoir("show", *output.flags, "megacorp")
    argv = [*COMMAND, "tail", *output.flags, "megacorp"]
    with subprocess.Popen(argv, env=environment(), stderr=subprocess.PIPE, text=True) as tail:
        followed = tail.stderr.readline()
        tail.terminate()
    assert shown.stdout == ""
    for warning in (shown.stderr, followed):
        assert warning.replace("\\", "").endswith(SUGGESTION + '"}\n')
        assert "HASH" not in warning


def test_the_library_names_them_too(kafka, output, caplog):
    assert latest(kafka.bootstrap, output.name, keys=["megacorp"]) == []
    for history in (False, True):
        assert not list(
            subscribe(kafka.bootstrap, output.name, keys=["megacorp"], history=history, timeout=0)
        )
    assert sum(message.endswith(SUGGESTION) for message in caplog.messages) == 3


def test_the_library_takes_a_number_for_its_text(kafka, output, caplog):
    assert [each.key for each in latest(kafka.bootstrap, output.name, keys=[42])] == ["42"]
    assert "no snapshot" not in caplog.text
