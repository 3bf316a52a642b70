"""Every version of each format is read, the newest is written byte for byte, and a later one is refused."""

import pytest

from kreservoir import Snapshot
from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats import flush, framing, state
from kreservoir.core.formats.candidate import unpack
from kreservoir.core.formats.record import restore
from tests.formats import examples
from tests.formats.examples import golden
from tests.simulation.run import running
from tests.simulation.scenario import NAME, plan_of
from tests.simulation.world import World
from tests.support.flushes import buckets_by_shard, tallies_in
from tests.support.oracle import Rules
from tests.support.record import Record


@pytest.mark.parametrize(
    ("file", "messages"),
    [("shuffle-v3.hex", examples.shuffle_messages), ("state-v3.hex", examples.state_messages)],
)
def test_version_3_is_written_byte_for_byte(file, messages):
    assert messages() == golden(file)


def test_snapshots_are_written_as_in_version_1_but_for_the_seed_of_a_window():
    written = examples.snapshot_messages()
    seed = b',"seed":"orders"'

    assert [seed in (value or b"") for _, value in written] == [False, True, True, False]
    assert [(key, value and value.replace(seed, b"")) for key, value in written] == golden("snapshot-v1.txt")


def test_version_3_is_read():
    pieces = [framing.unframe(key, value, "it")[0] for key, value in golden("shuffle-v3.hex")]
    get = dict(golden("state-v3.hex")).get
    start_offsets = state.read_rows(state.start_offsets_name(40), get)[1]

    assert flush.decode_flush(b"".join(pieces)) == examples.FLUSH_3
    assert state.read_reservoir(examples.NAME_2, get)[0] == examples.RESERVOIR_3
    assert state.decode_start_offsets(start_offsets) == examples.START_OFFSETS_3
    assert state.decode_checkpoint(state.read_rows(state.CHECKPOINT_PREFIX, get)[1]) == examples.CHECKPOINT_3


def test_a_sampler_of_a_deployment_is_told_by_its_id_in_version_3():
    [(flush_id, _)] = golden("shuffle-v3.hex")
    get = dict(golden("state-v3.hex")).get
    checkpoint = state.read_rows(b"p\xfferrors#1\0", get)[1]

    assert (flush_id, flush.sampler_id_in(flush_id)) == (b"replica/1@errors#1", "errors#1")
    assert state.read_reservoir(examples.SCOPED_NAME_3, get)[0] == examples.BASE_3
    assert state.parse_name(examples.SCOPED_NAME_3) == (examples.T0, b"tenant-7")
    assert state.decode_checkpoint(checkpoint) == examples.CHECKPOINT_2


def test_version_2_is_read():
    pieces = [framing.unframe(key, value, "it")[0] for key, value in golden("shuffle-v2.hex")]
    get = dict(golden("state-v2.hex")).get

    assert flush.decode_flush(b"".join(pieces)) == examples.FLUSH_2
    assert state.read_reservoir(examples.NAME_2, get)[0] == examples.RESERVOIR_2
    assert state.decode_checkpoint(state.read_rows(state.CHECKPOINT_PREFIX, get)[1]) == examples.CHECKPOINT_2


@pytest.mark.parametrize("at", [8, 10])
def test_the_checksum_covers_a_frames_index_and_count(at):
    message = bytearray(framing.frame(b"key", b"piece", 2, 6))
    message[at] ^= 1

    with pytest.raises(CorruptState, match="damaged"):
        framing.unframe(b"key", bytes(message), "it")


def test_a_flush_of_version_1_is_read():
    pieces = [framing.unframe(key, value, "it")[0] for key, value in golden("shuffle-v1.hex")]
    found = flush.decode_flush(b"".join(pieces))

    assert len(pieces) > 1
    assert found == examples.FLUSH
    assert [tally for each in found.buckets for tally in tallies_in(each.tallies)] == examples.TALLIES


def test_state_of_version_1_is_read():
    get = dict(golden("state-v1.hex")).get

    assert state.decode_checkpoint(state.read_rows(state.CHECKPOINT_PREFIX, get)[1]) == examples.CHECKPOINT
    for (window, bucket, key), reservoir in examples.RESERVOIRS.items():
        name = state.reservoir_name(window, bucket, key)
        assert state.parse_name(name) == (window, key)
        found = state.read_reservoir(name, get)[0]
        assert found == reservoir
    held = map(unpack, found.candidates)
    assert [restore(each.body, each.original) for each in held] == [*examples.CONTENTS[:4], None]


def test_snapshots_of_version_1_are_read():
    all_time, *parts = [Snapshot.parse(value) for _, value in golden("snapshot-v1.txt") if value]
    final = Snapshot.join(parts)

    assert (all_time.key, all_time.window, all_time.offsets, all_time.seen) == (None, None, None, 2)
    assert (final.key_bytes, final.window.start, final.final) == (b"\xff", examples.T0, True)
    assert (final.seen, final.sequence, final.gaps) == (2**33, 13, (("refunds", 3, 10, 20),))
    assert final.offsets == {"orders": {0: (7, 2**34)}, "refunds": {3: (0, 90)}}
    assert [each.value for each in final.records[:4]] == [{"total": 12.5}, {"a": 1}, None, b"\x80\x81"]
    assert [each.key_bytes for each in final.records] == [each.key for each in examples.CONTENTS]
    assert (final.records[4].truncated, final.records[4].value_bytes) == (True, 330)


def test_a_key_keeps_its_shard_and_bucket():
    """The CRC-32 of "123456789" is the well-known 0xCBF43926."""
    shards = buckets_by_shard([(b"123456789", 0, 1, [])], 5)

    assert [(shard, bucket.number) for shard, buckets in enumerate(shards) for bucket in buckets] == [
        (0xCBF43926 % 5, 0xCBF43926 // 5 % 64)
    ]


@pytest.mark.parametrize("topic", ["shuffle", "state", "positions"])
def test_a_replica_that_meets_a_newer_version_asks_for_an_upgrade_and_not_for_a_reset(topic):
    if topic == "positions":
        key, value = b"manifest/newer", b'{"version":4,"layout":"unheard of"}'
    else:
        key, value = golden(f"{topic}-v1.hex")[0]
        value = value[:2] + b"\4" + value[3:]
    world = World(0)
    with running(world, plan_of(Rules(NAME)), partitions=1, sqlite=False) as sampler:
        sampler.broker.append(sampler.broker.logs[f"{NAME}.{topic}", 0], Record(key, value))
        sampler.add_replica()
        with pytest.raises(Failure, match=rf"{NAME}\.{topic}.* version 4.* up to 3\. Upgrade") as refusal:
            world.sleep(30)

    assert not isinstance(refusal.value, CorruptState)


@pytest.mark.parametrize("change", [b'"version":2,"sampler"', b'"version":2,"renamed"'])
def test_a_subscriber_that_meets_a_newer_version_asks_for_an_upgrade(change):
    _, message = golden("snapshot-v1.txt")[0]

    with pytest.raises(Failure, match=r"version 2.* up to version 1\. Upgrade"):
        Snapshot.parse(message.replace(b'"version":1,"sampler"', change))
