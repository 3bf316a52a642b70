import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kreservoir.core.errors import CorruptState, Failure
from kreservoir.core.formats import framing

WHAT = "offset 7 of s.state[0]"


@settings(deadline=None)
@given(st.binary(max_size=8), st.binary(max_size=200), st.integers(12, 80))
def test_any_payload_comes_back_from_frames_that_fit_the_limit(key, payload, limit):
    pieces = framing.split_payload(payload, limit)
    frames = [framing.frame(key, piece, index, len(pieces)) for index, piece in enumerate(pieces)]
    opened = [framing.unframe(key, frame, WHAT) for frame in frames]

    assert all(len(frame) == limit for frame in frames[:-1])
    assert len(frames[-1]) <= limit
    assert b"".join(piece for piece, _, _ in opened) == payload
    assert [place[1:] for place in opened] == [(index, len(frames)) for index in range(len(frames))]


def test_a_frame_with_any_flipped_bit_is_refused():
    frame = framing.frame(b"key", b"a piece")
    for bit in range(8 * len(frame)):
        damaged = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        with pytest.raises(Failure):
            framing.unframe(b"key", damaged, WHAT)


def test_a_frame_that_is_cut_short_or_under_another_key_is_refused():
    frame = framing.frame(b"key", b"a piece")
    for key, message in [(b"other", frame), *((b"key", frame[:length]) for length in range(len(frame)))]:
        with pytest.raises(CorruptState, match=r"offset 7 of s\.state.*kreservoir reset"):
            framing.unframe(key, message, WHAT)


def test_a_strangers_message_is_called_that():
    with pytest.raises(CorruptState, match="was not written by kreservoir"):
        framing.unframe(b"key", b'{"order": 1, "total": 12.5}', WHAT)


def test_checksums_tell_keys_and_pieces_apart():
    pairs = [(b"a", b"1"), (b"a", b"2"), (b"b", b"1")]

    assert len({framing.checksum(framing.frame(*pair)) for pair in pairs}) == 3


@pytest.mark.parametrize("payload", [b"", b"\xc1", b"\x91\x01", b"\x91\xa1\xff", b"\x92\xa1a"])
def test_a_payload_of_the_wrong_shape_is_corruption(payload):
    with pytest.raises(CorruptState, match="is damaged"):
        framing.decode(msgspec.msgpack.Decoder(list[str]), payload, WHAT)
