import re
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.recorder import wire
from agewatch_drivers.recorder.wire import Record
from tests.harness import ROOT

U32 = st.integers(0, 2**32 - 1) | st.sampled_from([0xC0C0C0C0, 0xDBDCDBDD])
RECORDS = st.dictionaries(U32, st.integers(wire.NO_VALUE, 2**31 - 1), max_size=40).map(
    lambda found: wire.fitting([Record(*pair) for pair in sorted(found.items())])
)
IDS = st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1, max_size=32)
MESSAGES = st.lists(
    st.builds(wire.Hello, U32)
    | st.builds(wire.Status, U32, U32, U32, U32, U32, st.integers(0, 65535), U32, U32, U32, st.integers(0, 7), IDS)
    | st.builds(wire.Fetch, U32, U32)
    | st.builds(wire.Block, U32, U32, RECORDS)
    | st.builds(wire.Confirm, U32, U32),
    min_size=1,
    max_size=6,
)
NOISE = st.lists(st.binary(max_size=30) | st.sampled_from([b"\xc0", b"\xdb", b"\xdb" * 900]), max_size=5).map(b"".join)


def decoded(stream, size=None):
    decoder, size = wire.Decoder(), size or len(stream) or 1
    return [message for at in range(0, len(stream), size) for message in decoder.feed(stream[at : at + size])]


def test_documented_block_is_what_goes_over_the_line():
    page = (ROOT / "docs/reference/recorder.md").read_text(encoding="utf-8")
    frame = bytes.fromhex(re.search(r"^c0 42 .* c0$", page, re.MULTILINE)[0])
    block = wire.Block(0x04030201, 0, (Record(0, 3000), Record(192, 2500)))
    assert decoded(frame) == [block]
    assert wire.encode(block) == frame


@given(MESSAGES, st.data())
def test_messages_are_found_whole_byte_by_byte_and_between_noise(messages, data):
    clean = b"".join(map(wire.encode, messages))
    noisy = b"".join(data.draw(NOISE) + wire.encode(message) for message in messages) + data.draw(NOISE)
    for stream in clean, noisy:
        assert decoded(stream) == decoded(stream, 1) == decoded(stream, data.draw(st.integers(2, 99))) == messages


@given(MESSAGES, st.data())
def test_cut_frame_costs_only_itself(messages, data):
    first = wire.encode(messages[0])
    cut = first[: data.draw(st.integers(0, len(first) - 2))]
    assert decoded(cut + b"".join(map(wire.encode, messages[1:]))) == messages[1:]


def test_no_flipped_bit_gets_through_or_costs_the_next_frame():
    block = wire.Block(0xC0DB, 3, wire.fitting([Record(7 * n, 3000 - 96 * (n % 5)) for n in range(200)]))
    frame, after = wire.encode(block), wire.Hello(1)
    for bit in range(8 * len(frame)):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        assert decoded(bytes(damaged) + wire.encode(after)) == [after]


@given(st.sampled_from([b"H", b"S", b"S\x01", b"F", b"B", b"C", b"?"]), st.binary(max_size=250))
def test_any_body_with_a_good_check_is_a_message_or_says_why_not(kind, rest):
    (message,) = decoded(wire.frame(kind + rest))
    assert isinstance(message, wire.Message) or message.problem


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"S\x02", "version 2"),
        (b"B" + bytes(9), "middle of a record"),
        (b"B" + bytes(8) + b"\xff" * 9, "without an end"),
    ],
)
def test_firmware_faults_are_named(body, words):
    assert words in decoded(wire.frame(body))[0].problem


def test_endless_frame_takes_no_memory():
    decoder, chunk = wire.Decoder(), b"x" * 10_000
    tracemalloc.start()
    for _ in range(2000):
        decoder.feed(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * len(chunk)
    assert decoder.feed(wire.encode(wire.Hello(5))) == [wire.Hello(5)]
