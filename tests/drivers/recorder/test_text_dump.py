import contextlib
import tracemalloc
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.errors import InputError
from agewatch_drivers.recorder import text_source
from agewatch_drivers.recorder.files import read_dump
from agewatch_drivers.recorder.text import read_changes
from agewatch_drivers.recorder.text_source import Receiver
from agewatch_drivers.tables.layout import Options
from tests.harness import DAY, HOUR, T0, fold, model_of, refusal_under_caps

CABLE = model_of('kind = "cable"\nmaterial = "neoprene"')
DUMP = """RECORDER DUMP KR-7
time,temperature (C)
2026-01-01 00:00,30.5
2026-02-14 00:00,-5
2026-02-24 00:00,40
2026-03-06 00:00,25
END,2026-03-16 00:00
"""
TIMES = [T0 + days * DAY for days in (0, 44, 54, 64)] + [T0 + 74 * DAY - 1]
VALUES = [30.5, -5, 40, 25, 25]


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **options):
        (tmp_path / "dump.txt").write_bytes(text.encode(encoding))
        return read_dump(tmp_path / "dump.txt", CABLE.layout(), Options("c1", **options))

    return run


def received(stream, size=None):
    receiver, size = Receiver(), size or len(stream) or 1
    dumps = [dump for at in range(0, len(stream), size) for dump in receiver.feed(stream[at : at + size])]
    return [read_changes(Path("line"), dump, "temperature_c", Options("c1")) for dump in dumps + receiver.pause()]


def columns(found):
    return [column.tolist() for column in found.series["temperature_c"]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (DUMP, "utf-8"),
        (DUMP.replace("\n", "\r\n").lower(), "utf-16"),
        (DUMP.replace(",", ";").replace("30.5", "30,5").replace("(C)", "(℃)"), "cp949"),
        (DUMP.replace(",", "   ").replace("30.5", "30,5 °C").replace("\n", "\r"), "cp1252"),
        (DUMP.replace(" 00:00", ",12:00 AM").replace("\n2", "\n17,2"), "utf-8-sig"),
        ("Plant 1\n# " + DUMP.replace("2026-02-24", "\n# page 2\ntime,temperature (C)\n2026-02-24") + "OK\n", "utf-8"),
        (
            "Recorder dump\nDate\tTime\tTemp °F\n06/03/2026\t09:00+09:00\t77\n24/02/2026\t09:00+09:00\t104\n"
            "14/02/2026\t09:00+09:00\t23\n01/01/2026\t09:00+09:00\t86.9\nEnd: 16/03/2026 00:00",
            "latin-1",
        ),
    ],
)
def test_spellings_of_a_dump_give_the_same_readings(read, text, encoding):
    found = read(text, encoding)
    assert columns(found) == [TIMES, pytest.approx(VALUES), [*TIMES[1:], 0]]
    assert found.rejected == []


def test_other_files_are_left_to_the_table_reader(read, tmp_path):
    assert read("Recorder: KR-7\n" + DUMP.partition("\n")[2]) is None
    assert read_dump(tmp_path / "missing", CABLE.layout(), Options("c1")) is None


@pytest.mark.parametrize(
    ("spoiled", "unobserved_h"),
    [
        ("2026-02-2? 00:00,40", 20 * 24 - 2),
        ("2026-02-24 00:00", 20 * 24 - 2),
        ("2026-02-24 00:00,-4,5", 20 * 24 - 2),
        ("2026-02-24 00:00,40" + "x" * 300, 20 * 24 - 2),
        ("2016-02-24 00:00,40", 20 * 24 - 2),
        ("2026-02-24 00:00,ERR", 10 * 24),
    ],
)
def test_doubtful_line_leaves_a_gap(read, spoiled, unobserved_h):
    found = read(DUMP.replace("2026-02-24 00:00,40", spoiled))
    assert fold(CABLE, temperature_c=columns(found))[0]["unobserved_h"] == unobserved_h
    assert any(item.detail.startswith("line 5:") for item in found.rejected)


def test_noise_in_a_capture_costs_only_its_line(tmp_path):
    (tmp_path / "capture").write_bytes(DUMP.replace("(C)", "°C").encode("utf-8-sig").replace(b"02-24", b"02-\xff4"))
    found = read_dump(tmp_path / "capture", CABLE.layout(), Options("c1"))
    assert (columns(found)[1], len(found.rejected)) == ([30.5, -5, 25, 25], 1)


def test_spoiled_last_time_does_not_vouch_past_the_end(read):
    found = read(DUMP.replace("2026-03-06", "2026-09-06"))
    assert max(columns(found)[2]) <= TIMES[-1]
    assert found.rejected


def test_later_dump_with_a_change_at_the_end_of_this_one_does_not_conflict(read):
    times, values, _ = columns(read(DUMP + DUMP.replace("END,2026-03-16 00:00", "2026-03-16 00:00,33")))
    assert len(set(zip(times, values, strict=True))) == len(set(times)) == 6


def test_hour_that_daylight_saving_repeats_follows_the_order_of_the_lines(read):
    text = "RECORDER DUMP\n2025-10-26 02:30,30\n2025-10-26 02:10,31\n2025-10-26 03:10,32\n2025-10-26 04:10,33\n"
    times = columns(read(text, site_zone=ZoneInfo("Europe/Berlin")))[0]
    assert [(time - times[0]) / HOUR for time in times] == pytest.approx([0, 2 / 3, 5 / 3, 8 / 3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("RECORDER DUMP\n03/04/2026 10:00,30\n05/04/2026 10:00,31\n", "--date-order"),
        (DUMP + DUMP.replace("KR-7", "KR-8"), "both KR-7 and KR-8"),
        ("RECORDER DUMP\n2026-01-01 00:00,30.5,3.61\n", "pass --dump"),
        (DUMP * 1002, "limit of 1,000 dumps"),
        (DUMP + "\n" * 500_000, "limit of 500,000 lines"),
        ("RECORDER DUMP\n36000,30\n42000,31\n", "no line is a time"),
    ],
    ids=["dates", "recorders", "columns", "dumps", "lines", "seconds"],
)
def test_unclear_files_are_refused_with_the_mend(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


@given(st.lists(st.binary(max_size=400), min_size=3, max_size=3), st.integers(1, 50))
def test_dumps_are_found_whole_byte_by_byte_and_between_noise(noise, size):
    stream = (b"\n" + DUMP.encode()).join(noise)
    for piece in None, 1, size:
        found = [columns(dump) for dump in received(stream, piece) if dump.series]
        assert found == [[TIMES, VALUES, [*TIMES[1:], 0]]] * 2


@given(st.data())
def test_any_damage_gives_readings_or_a_refusal(data):
    stream = bytearray(DUMP.encode())
    for _ in range(data.draw(st.integers(1, 6))):
        at = data.draw(st.integers(0, len(stream)))
        stream[at : at + data.draw(st.integers(0, 25))] = data.draw(st.binary(max_size=4) | st.just(b"9"))
    with contextlib.suppress(InputError):
        for dump in received(bytes(stream)):
            assert all(((s.until == 0) | (s.until > s.times)).all() for s in dump.series.values())


def test_pause_keeps_the_unit_and_vouches_for_nothing():
    receiver = Receiver()
    receiver.feed(b"time,\xf8F\r\n2026-01-01 00:00,86\r\n2026-01-02 00:00,9")
    dumps = receiver.pause() + receiver.feed(b"2026-01-09 00:00,104\r\n") + receiver.pause()
    found = [columns(read_changes(Path("line"), dump, "temperature_c", Options("c1"))) for dump in dumps]
    assert found == [[[T0], [pytest.approx(30)], [0]], [[T0 + 8 * DAY], [pytest.approx(40)], [0]]]


def test_endless_dump_is_passed_on_in_unbroken_parts_and_bounded_memory(monkeypatch):
    monkeypatch.setattr(text_source, "LINES_AT_ONCE", 100)
    receiver, reached = Receiver(), str(T0)
    tracemalloc.start()
    for number in range(3000):
        for dump in receiver.feed(f"{T0 + number * HOUR},30\n".encode()):
            assert dump.changes[0].time == reached
            reached = dump.changes[-1].time
    for _ in range(100):
        receiver.feed(b"x" * 10_000)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert int(reached) > T0 + 2900 * HOUR
    assert held < 200_000


@pytest.mark.parametrize(
    ("line", "count", "words"),
    [(b"1,1\n", 600_000, "500,000"), (b"1" * 99 + b"\n", 300_000, "20 MB")],
    ids=["lines", "bytes"],
)
def test_a_dump_past_a_limit_is_refused_within_a_cap_on_memory_and_time(rig, line, count, words):
    rig.configure('[assets.c1]\nkind = "cable"\nmaterial = "neoprene"')
    (file := rig.folder / "dump.txt").write_bytes(b"RECORDER DUMP c1\n" + line * count)
    assert words in refusal_under_caps("import", file, "--asset", "c1", "-c", rig.config)
