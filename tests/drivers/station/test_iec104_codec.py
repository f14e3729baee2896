"""The IEC 104 codec, against frames written out by hand. The peers in test_iec104.py check the same layouts."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.iec104 import asdu, outstation
from agewatch_drivers.iec104.asdu import Asdu, Cause, Flags, Item, Stamp
from agewatch_drivers.iec104.link import MOST_QUEUED, Link, LinkError, Parameters

H = bytes.fromhex
STARTDT, STARTDT_CON, STOPDT, STOPDT_CON, TESTFR, TESTFR_CON = (
    H(f"6804{code}000000") for code in ("07", "0b", "13", "23", "43", "83")
)


def numbered(sent, received=0, body=b"x"):
    return bytes([0x68, 4 + len(body)]) + (2 * sent).to_bytes(2, "little") + (2 * received).to_bytes(2, "little") + body


def supervisory(received):
    return H("68040100") + (2 * received).to_bytes(2, "little")


def started(master=True):
    link = Link(Parameters(), 0, master=master)
    link.receive(STARTDT_CON if master else STARTDT, 0)
    assert link.output(0) == (STARTDT if master else STARTDT_CON)
    return link


def test_nothing_is_acknowledged_until_it_is_released_not_even_by_our_own_messages():
    link = started()
    assert len(link.receive(b"".join(map(numbered, range(12))), 1)) == 12
    link.send(b"q")
    assert link.output(12) == numbered(0, 0, b"q")
    link.release(5, 12, at_once=True)
    assert link.output(12) == supervisory(5)


def test_an_acknowledgement_is_due_after_w_messages_or_t2():
    link = started()
    for n in range(9):
        link.receive(numbered(n), 1)
        link.release(n + 1, 1)
        assert link.output(1) == (supervisory(8) if n == 7 else b"")
    assert (link.due, link.output(10.9), link.output(11)) == (11, b"", supervisory(9))


def test_only_k_messages_go_unacknowledged_and_for_no_longer_than_t1():
    link = started()
    for _ in range(20):
        link.send(b"x")
    assert link.output(1) == b"".join(map(numbered, range(12)))
    link.receive(supervisory(2), 5)
    assert (link.output(5), link.due, link.output(15.9)) == (numbered(12) + numbered(13), 16, b"")
    with pytest.raises(LinkError, match="t1"):
        link.output(16)


def test_silence_is_tested_after_t3_and_ends_the_link_after_t1_more():
    link = started()
    assert (link.due, link.output(19.9), link.output(20)) == (20, b"", TESTFR)
    link.receive(TESTFR_CON + TESTFR, 21)
    assert (link.output(21), link.due, link.output(41), link.due) == (TESTFR_CON, 41, TESTFR, 56)
    with pytest.raises(LinkError, match="TESTFR"):
        link.output(56)
    with pytest.raises(LinkError, match="STARTDT"):
        Link(Parameters(), 0, master=True).output(15)


def test_an_outstation_confirms_stopdt_once_its_messages_are_acknowledged_and_then_sends_none():
    link = started(master=False)
    link.send(b"x")
    link.output(0)
    link.receive(STOPDT, 1)
    link.send(b"y")
    assert link.output(1) == b""
    link.receive(supervisory(1), 2)
    assert link.output(2) == STOPDT_CON


def test_sequence_numbers_wrap_in_both_directions():
    link = started()
    for n in range(32_770):
        link.receive(numbered(n % 32768, n % 32768), 0)
        link.release(n + 1, 0)
        link.send(b"x")
        assert link.output(0) == numbered(n % 32768, (n + 1) % 32768)


@pytest.mark.parametrize(
    "data",
    [b"GET / HTTP", H("6803000000"), H("68fe"), numbered(1), supervisory(1), H("6804ff000000"), H("68054300000000")],
)
def test_a_broken_frame_ends_the_link(data):
    with pytest.raises(LinkError):
        started().receive(data, 0)


def test_the_queue_is_capped():
    link = started()
    for _ in range(MOST_QUEUED):
        link.send(b"x")
    with pytest.raises(LinkError):
        link.send(b"x")


@given(st.lists(st.binary(min_size=1, max_size=249), max_size=6), st.integers(1, 300))
def test_where_the_stream_is_cut_makes_no_difference(bodies, size):
    link, data = started(), b"".join(numbered(n, 0, body) + TESTFR for n, body in enumerate(bodies))
    assert [got for at in range(0, len(data), size) for got in link.receive(data[at : at + size], 0)] == bodies


@pytest.mark.parametrize(
    ("message", "items"),
    [
        ("0b8214000100 0a0000 100000 f0ff80", [(10, "scaled", 16, 0, None), (11, "scaled", -16, 0x80, None)]),
        ("150103000100 010203 0040", [(0x030201, "normalised", 0.5, 0, None)]),
        ("030203000100 010000 02 020000 03", [(1, "double", 1, 0, None), (2, "double", 0, Flags.INDETERMINATE, None)]),
        ("0f0103000100 010000 ffffffff 7f", [(1, "counter", -1, 0, None)]),
        ("1e0103000100 010000 41 5fea3b97ff0c1a", [(1, "single", 1, 0x40, ("2026-12-31T23:59:59.999", True))]),
        ("1e0103000100 010000 01 0000800001011a", [(1, "single", 1, 0, None)]),
        ("1e0103000100 010000 01 000000001e021a", [(1, "single", 1, 0, None)]),
        ("c80103000100 0102", []),
    ],
)
def test_items_are_read_with_their_quality_and_time(message, items):
    expected = [Item(*item, time and Stamp(datetime.fromisoformat(time[0]), time[1])) for *item, time in items]
    assert Asdu.decode(H(message)).items() == expected


@pytest.mark.parametrize("kind", asdu.KINDS)
@pytest.mark.parametrize("stamp", [None, Stamp(datetime.fromisoformat("2031-02-03T04:05:06.007"), True)])
def test_many_items_are_split_over_messages_and_come_back_the_same(kind, stamp):
    items = [Item(n, kind, n % 2 / (2 if kind == "normalised" else 1), Flags.INVALID, stamp) for n in range(1, 200)]
    messages = list(asdu.pack(items, Cause.SPONTANEOUS, 1))
    assert max(map(len, messages)) <= 249
    assert [item for message in messages for item in Asdu.decode(message).items()] == items


def test_an_outstation_refuses_every_type_but_those_that_read():
    for number in set(range(256)) - {100, 101, 102}:
        request = bytes([number]) + H("0106000100 010000 01")
        assert list(outstation.answer(request, 1, {}, {})) == [request[:2] + bytes([0x40 | 44]) + request[3:]]


@pytest.mark.parametrize(
    ("asked", "replies"),
    [
        ("64010603ffff 00000014", ["640107030100 00000014", "010114030100 05000001", "64010a030100 00000014"]),
        ("640106000200 00000014", ["64016e000200 00000014"]),
        ("650106000100 00000085", ["650147000100 00000085"]),
        ("660105000100 050000", ["010105000100 05000001"]),
        ("660105000100 060000", ["66016f000100 060000"]),
    ],
)
def test_an_outstation_answers_in_its_own_name(asked, replies):
    assert list(outstation.answer(H(asked), 1, {5: Item(5, "single", 1)}, {})) == list(map(H, replies))
