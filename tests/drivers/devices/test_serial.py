import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.serial import listening
from agewatch_drivers.serial.checksums import CHECKSUMS
from agewatch_drivers.serial.lines import decode_noisy_line
from agewatch_simulators.devices.instrument import sentence
from agewatch_simulators.links import Pty, Sample
from tests.drivers.devices.bench import Bench, background, source_of
from tests.harness import T0

MAP = 'asset = "a"\nmap = [{ field = "T", channel = "oil", missing = "OPEN" }, { field = "I", channel = "amps" }]'
PLAIN = 'fields = ["T", "I"]'
DATED = 'fields = ["ts", "T", "I"]\ntime = "ts"'
CHECKED = 'starts_with = "$TMON,"\nfields = ["d", "t", "I", "T", ""]\nchecksum = "nmea"\ntime = ["d", "t"]'
SENTENCE = sentence(Sample(T0, {"load_a": 840, "top_oil_c": 61.5, "ambient_c": 5}))
BOTH = {"oil": 61.5, "amps": 840}


def instrument(layout, port="none", entries=MAP):
    return source_of(f'kind = "serial"\nprotocol = "instrument"\nport = "{port}"\n{layout}\n{entries}')


def decoded(decode, line, doubtful=False, assets=()):
    bench = Bench(assets)
    arrival = Arrival(line, bench.context)
    decode(arrival, doubtful)
    arrival.deliver()
    return bench


@pytest.mark.parametrize(
    ("layout", "line", "expected"),
    [
        (PLAIN, b' +61.5, "840" ', BOTH),
        (PLAIN, b"OPEN,840", {"amps": 840}),
        (PLAIN, b"61.5,", {"oil": 61.5}),
        (PLAIN + '\ndelimiter = " "', b"  61.5 \t 840", BOTH),
        (PLAIN + '\ndelimiter = ";"\ndecimal = ","', b"61,5;840", BOTH),
        (PLAIN + '\nstarts_with = "\\u0002"', b"\x0261.5,840\x03", BOTH),
        (PLAIN + '\nstarts_with = "1,"', b"1,61.5,840", BOTH),
        (PLAIN + '\nchecksum = "sum8"\nchecksum_mark = ","', b"61.5,840,92", BOTH),
        ("", b"T=61.5 RH= 40 %RH I = 840", BOTH),
        ("", b"OIL_T=3;T=61.5;I=840;", BOTH),
        ("", b"T=err,I=840", {"amps": 840}),
        ('separator = ":"\ntime = "ts"', b"ts:2026-01-01T00:00:00Z, T:61.5, I:840", BOTH),
        (CHECKED, SENTENCE, BOTH),
        # Chatter and noise in front, with no line end between.
        (CHECKED, b"\xff\0boot 1.2, 9600,8,N$TMON,2026-01" + SENTENCE, BOTH),
        (DATED, b"\xffboot 1.2, 9600,8,N2026-01-01T00:00:00Z,61.5,840", BOTH),
        ("", b"\xff\xfeT=61.5 I=840", BOTH),
        ("", b"Booting...T=61.5 I=840", BOTH),
        ('starts_with = "T="', b"T=6\0 T=61.5 OIL_T=3 I=840", BOTH),
        (PLAIN, b"\xff1.5,840", {"amps": 840}),
        # Lines that only look like data.
        (PLAIN, b"Model 7,100", {}),
        (PLAIN, b"61.5,861.5,840", {}),
        (PLAIN, b"61.5,84\0", {}),
        (PLAIN + '\ndelimiter = ";"\ndecimal = ","', b"1.234;840", {}),
        (PLAIN + '\nstarts_with = "A,"', b"DATA,1,2", {}),
        (DATED, b"\xff767225600,61.5,840", {}),
        ("", b"T=20 OIL\xffT=61.5", {}),
        ("", b"T=61.5 I=8 T=61.5 I=840", {}),
        ("", b"T=6 .5 I=8x0", {}),
        ("", b"baud=9600", {}),
        (CHECKED, SENTENCE.replace(b"61.5", b"67.5"), {}),
    ],
)
def test_a_line_gives_its_values_and_no_others(layout, line, expected):
    assert dict(decoded(instrument(layout).decode, line).values) == expected


@pytest.mark.parametrize("degree", ["°".encode(), "°".encode("latin-1")])
def test_a_suffix_must_be_there_and_is_taken_off(degree):
    decode = instrument("", entries='asset = "a"\nmap = [{ field = "T", channel = "oil", suffix = "°C" }]').decode
    assert [decoded(decode, b"T= 61.5 " + degree + unit).values for unit in (b"C", b"F")] == [[("oil", 61.5)], []]


def test_checksums_give_their_published_check_values():
    # The CRCs' are those of the catalogue of CRC algorithms; the others are sums of the codes 0x31 to 0x39.
    expected = {"crc16-modbus": 0x4B37, "crc16-xmodem": 0x31C3, "crc16-ccitt-false": 0x29B1}
    expected |= {"xor": 0x31, "nmea": 0, "sum8": 0xDD, "lrc": 0x23}
    assert {name: checksum.of(b"123456789") for name, checksum in CHECKSUMS.items()} == expected


LINES = [(PLAIN, b"61.5,840"), (DATED, b"1767225600,61.5,840"), ("", b"T=61.5 OIL_T=3 I=840"), (CHECKED, SENTENCE)]


@pytest.mark.parametrize(("layout", "line"), LINES)
def test_no_tail_of_a_line_and_no_byte_of_noise_invents_a_reading(layout, line):
    decode = instrument(layout).decode
    for at in range(len(line)):
        for bench in [
            decoded(decode, line[at:], doubtful=True),
            *(decoded(decode, line[:at] + noise + line[at + 1 :]) for noise in (b"\0", b"\xff", b"\x03")),
        ]:
            assert set(bench.values) <= set(BOTH.items())
            assert "time" not in layout or all(reading.time_us == T0 for reading in bench.batch.readings)


@given(st.binary() | st.text("TI=,.*$0123456789 MON-").map(str.encode), st.booleans())
def test_any_bytes_give_only_finite_readings(line, doubtful):
    for decode in [decode_noisy_line, *(instrument(layout).decode for layout, _ in LINES)]:
        assert all(value - value == 0 for _, value in decoded(decode, line, doubtful, ["T"]).values)


OWN_CSV = b"t1,load_a,1767225600,840"
OWN_JSON = json.dumps({"asset": "t1", "time": 1767225600, "load_a": 840}).encode()


@pytest.mark.parametrize("line", [OWN_CSV, OWN_JSON, b"[%s]" % OWN_JSON])
@pytest.mark.parametrize(
    "front", [b"\xff\0", b"Booting...", b"rst:0x1,boot:0x13 ", b"[boot] ", OWN_JSON[:20], OWN_CSV[:-1]]
)
def test_an_own_line_is_found_behind_chatter(front, line):
    found = decoded(decode_noisy_line, front + line, assets=["t1", "t2"])
    assert [(it.asset, it.time_us, it.value) for it in found.batch.readings] == [("t1", T0, 840)]
    assert found.reasons == ["unparsable"]


@pytest.mark.parametrize(
    ("line", "doubtful", "assets"),
    [
        (b"spare " + OWN_CSV, False, ["t1"]),
        (b"\xff" + OWN_CSV, False, ["t1", "at1"]),
        (OWN_CSV, True, ["t1", "at1"]),
        (OWN_CSV + b",5", False, ["t1"]),
        *((OWN_JSON[at:], True, ["t1"]) for at in (1, 11, 15)),
    ],
)
def test_an_own_line_whose_asset_is_in_doubt_goes_to_no_asset(line, doubtful, assets):
    assert not [it for it in decoded(decode_noisy_line, line, doubtful, assets).batch.readings if it.asset in assets]


def test_a_line_is_doubtful_only_if_the_port_was_busy_when_opened_and_survives_pauses_and_replugging(
    tmp_path, monkeypatch
):
    bench, line, start, started = Bench(), Pty(tmp_path / "tty"), listening.Listener.start, []

    async def noting_start(listener):
        await start(listener)
        started.append(True)

    monkeypatch.setattr(listening.Listener, "start", noting_start)

    async def scenario():
        async with bench.running(instrument(PLAIN, line.path)):
            await bench.until(lambda: bench.health.problem)
            with line:
                await line.write(b"1.5,1\r\nBooting\n62,2\r63,3\n64,4")
                await line.drained()
                await line.write(b"0\r\n65,5")
                await line.drained()
            await bench.until(lambda: not bench.health.connected)
            with line:
                await bench.until(lambda: len(started) == 2)
                await line.write(b"66,6\n")
                await bench.until(lambda: ("amps", 6) in bench.values)

    asyncio.run(scenario())
    assert [value for _, value in bench.values] == [1, 62, 2, 63, 3, 64, 40, 66, 6]


def test_a_polled_instrument_that_falls_silent_or_breaks_off_is_reported_and_recovers(tmp_path, monkeypatch):
    monkeypatch.setattr(listening, "QUIET_S", 0.01)
    bench, asked, states = Bench(), [], []

    async def device(line):
        for answer in [b"61,1\r\n", b"", b"62,2", b"0\r\n", b"6", b"63,3\r\n", b"64,4\r\n"]:
            asked.append((await line.read(), asyncio.get_running_loop().time()))
            await line.write((b"READ?\r\n" if len(asked) < 3 else b"") + answer)

    async def scenario():
        with Pty(tmp_path / "tty") as line:
            source = instrument(PLAIN + '\npoll = "READ?\\r"\ninterval = "0.15s"\ntimeout = "0.15s"', line.path)
            async with background(device(line)), bench.running(source):
                await bench.until(lambda: states.append(bench.health.problem) or ("amps", 4) in bench.values)

    asyncio.run(scenario())
    assert [value for _, value in bench.values] == [61, 1, 62, 20, 3, 64, 4]
    assert {command for command, _ in asked} == {b"READ?\r"}
    assert asked[-1][1] - asked[0][1] > 0.6
    assert ("no answer to the poll command within 0.15 s" in states, bench.health.connected) == (True, True)
