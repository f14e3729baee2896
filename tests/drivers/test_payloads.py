import json
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.payloads import Message, decode_line, decode_message
from agewatch_drivers.readings import Batch
from agewatch_drivers.serial.framing import LineFramer
from agewatch_drivers.times import parse_time, to_iso
from tests.harness import T0

ARRIVAL = T0 + 5


def decoded(topic, payload, retained=False):
    batch = Batch()
    message = Message(payload if isinstance(payload, bytes) else payload.encode(), batch, UTC, ARRIVAL, "", retained)
    decode_message(topic.split("/"), message) if topic else decode_line(message)
    return [(r.asset, r.channel, r.time_us, r.value) for r in batch.readings], [r.reason for r in batch.rejected]


@pytest.mark.parametrize(
    ("topic", "payload", "time_us"),
    [
        ("t1/c", "61.5", ARRIVAL),
        ("t1/c", " +61.5\r\n", ARRIVAL),
        ("t1/c", '"61.5"', ARRIVAL),
        ("t1/c", '{"value": 61.5}', ARRIVAL),
        ("t1/c", '{"time": 1767225600, "value": "6.15e1"}', T0),
        ("t1", '{"time": "2026-01-01T09:00:00+09:00", "c": 61.5, "d": null}', T0),
        ("t1", '\ufeff[{"time": 1767225600000, "c": 61.5}]', T0),
        ("", '{"asset": "t1", "time": 1767225600000000, "c": 61.5}', T0),
        ("", "t1,c,1767225600000000000,61.5", T0),
        ("", 't1, c, "2026-01-01 00:00", 61.5 ', T0),
        ("", "t1,c,,61.5", ARRIVAL),
    ],
)
def test_every_documented_form_gives_the_reading(topic, payload, time_us):
    assert decoded(topic, payload) == ([("t1", "c", time_us, 61.5)], [])


@pytest.mark.parametrize("value", ["NaN", "-Infinity", "1e999", "true", '"61,5"', '"1_0"', '"nan"', "[1]", "9" * 400])
def test_a_non_number_is_set_aside_and_its_neighbour_kept(value):
    assert decoded("t1", f'{{"c": {value}, "d": 1}}') == ([("t1", "d", ARRIVAL, 1)], ["not_a_number"])


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        ("t1", "61.5"),
        ("t1", '{"c": 1'),
        ("t1", '{"time": "yesterday", "c": 1}'),
        ("t1", '{"time": true, "c": 1}'),
        ("t1", '{"time": 1e30, "c": 1}'),
        ("t1", '{"asset": "t2", "c": 1}'),
        ("t1", '{"\\ud800": 1}'),
        ("t1", "[" * 100_000),
        ("t1/c", '{"timestamp": 1767225600, "value": 1}'),
        ("t1/c", "[1, 2]"),
        ("t1/c/x", "1"),
        ("", '{"c": 1}'),
        ("", "t1,c,1767225600,61,5"),
        ("", b"\xff\xfe,c,,1"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_cannot_be_understood_is_set_aside(topic, payload):
    assert decoded(topic, payload) == ([], ["unparsable"])


@pytest.mark.parametrize("member", ['"timestamp": "2026-01-01T00:00Z"', '"ts": 1767225600', '"Time": 1767225600'])
def test_a_time_under_another_key_is_set_aside_as_a_bad_time(member):
    assert decoded("t1", f'{{{member}, "c": 1}}') == ([("t1", "c", ARRIVAL, 1)], ["unparsable"])


def test_a_retained_message_counts_only_with_its_own_time():
    assert decoded("t1/c", "61.5", retained=True) == ([], [])
    assert decoded("t1/c", '{"time": 1767225600, "value": 1}', retained=True)[0] == [("t1", "c", T0, 1)]


@given(st.integers(10**12, 4 * 10**12))
def test_every_spelling_of_a_time_is_the_same_time(ms):
    spellings = [ms / 1000, ms, ms * 1000, ms * 10**6, str(ms), f"{ms / 1000:.3f}", to_iso(ms * 1000)]
    assert {parse_time(spelled, UTC) for spelled in spellings} == {ms * 1000}


def test_daylight_saving_is_never_guessed():
    berlin, second = ZoneInfo("Europe/Berlin"), parse_time("2025-10-26T01:30Z", UTC)
    assert parse_time("2025-10-26 02:30", berlin, arrival_us=second + 10**6) == second
    for spelled, words in (("2025-10-26 02:30", "repeats"), ("2025-03-30 02:30", "skips")):
        with pytest.raises(ValueError, match=words):
            parse_time(spelled, berlin, T0)


DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["time", "value", "asset", "c"]), inner),
)


@given(st.binary() | DOCUMENTS.map(lambda document: json.dumps(document).encode()), st.sampled_from(["", "a", "a/c"]))
def test_no_payload_raises_or_gives_a_value_that_is_not_finite(payload, topic):
    assert all(value - value == 0 for *_, value in decoded(topic, payload)[0])


@given(st.lists(st.tuples(st.text("ab1,.", min_size=1), st.sampled_from(["\n", "\r", "\r\n"]))), st.integers(1, 30))
def test_lines_are_the_same_however_the_bytes_are_cut(lines, size):
    stream, framer = ("".join(map("".join, lines)) + "61.").encode(), LineFramer(limit=8)
    found = [line for start in range(0, len(stream), size) for line in framer.feed(stream[start : start + size])]
    assert [line.raw.decode() for line in found if not line.problem] == [text for text, _ in lines if len(text) <= 8]
    assert len(found) == len(lines)
    assert [bool(line.problem) for line in framer.close()] == [True]
