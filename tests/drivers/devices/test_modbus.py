"""The independent server is modbus-tk."""

import asyncio
import contextlib
import os
import select
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from modbus_tk import defines, modbus_rtu, modbus_tcp

from agewatch_drivers.modbus import bus
from agewatch_drivers.modbus.registers import Block, Device
from agewatch_simulators.devices.modbus import Monitor, with_crc
from agewatch_simulators.links import Pty, Sample
from agewatch_simulators.servers import free_port
from tests.drivers.devices.bench import Bench, background, source_of
from tests.harness import T0

QUICK = 'kind = "modbus"\ninterval = "10ms"\n'
DEVICES = """
[[devices]]
asset = "a"
map = [
    { address = 0, type = "int16", channel = "int16", scale = 0.1 },
    { address = 1, type = "uint16", channel = "uint16" },
    { address = 2, type = "int32", channel = "int32" },
    { address = 4, type = "uint32", channel = "uint32", word_order = "low-first" },
    { address = 6, type = "float32", channel = "float32" },
    { address = 8, type = "int16", channel = "absent", missing = [0x8000] },
    { address = 9, type = "float32", channel = "absent too", missing = [nan] },
    { address = 11, type = "float64", channel = "float64" },
    { address = 0, type = "float32", channel = "input", table = "input", word_order = "low-first" },
]
[[devices]]
unit_id = 7
asset = "b"
swap_bytes = true
map = [{ address = 500, type = "uint16", channel = "lacking" }, { address = 900, type = "uint16", channel = "swapped" }]
"""
# 61.3 is 0x42753333 as a float, and 1.5 is 0x3FC00000 as one and 0x3FF8000000000000 as a double.
HOLDING = [0xFF85, 60000, 0xFFFE, 0x1DC0, 0x2800, 0xEE6B, 0x4275, 0x3333, 0x8000, 0x7FC0, 0, 0x3FF8, 0, 0, 0]
EXPECTED = {"int16": -12.3, "uint16": 60000, "int32": -123456, "uint32": 4_000_000_000, "float32": 61.3}
EXPECTED |= {"float64": 1.5, "input": 1.5, "swapped": 0x3412}


class FarEnd:
    """The device's end of a pty, as the port object that modbus-tk expects."""

    name, baudrate, is_open, in_waiting, timeout = "pty", 9600, True, 0, None

    def __init__(self, fd):
        self.fd = fd

    def read(self, size):
        return os.read(self.fd, size) if select.select([self.fd], [], [], self.timeout or 0.05)[0] else b""

    def write(self, data):
        os.write(self.fd, data)

    def flush(self):
        pass

    cancel_read = close = flush


@pytest.mark.parametrize("link", ["tcp", "pty"])
def test_every_type_and_order_is_read_from_an_independent_server(link, tmp_path):
    bench, port, requests = Bench(), free_port(), set()
    with Pty(tmp_path / "tty") as line:
        if link == "tcp":
            server, where = modbus_tcp.TcpServer(port, "127.0.0.1", 0.1), f'url = "tcp://127.0.0.1:{port}"'
        else:
            server, where = modbus_rtu.RtuServer(FarEnd(line.fd)), f'port = "{line.path}"'
        first, second = server.add_slave(1), server.add_slave(7)
        for unit, table, start, words in [
            (first, defines.HOLDING_REGISTERS, 0, HOLDING),
            (first, defines.ANALOG_INPUTS, 0, [0, 0x3FC0]),
            (second, defines.HOLDING_REGISTERS, 900, [0x1234]),
        ]:
            unit.add_block(str(table), table, start, len(words))
            unit.set_values(str(table), start, words)
        handle = first.handle_request
        first.handle_request = lambda request: requests.add(struct.unpack(">BHH", request)) or handle(request)

        async def scenario():
            async with bench.running(source_of(f'{QUICK}timeout = "0.5s"\n{where}\n{DEVICES}')):
                await bench.until(
                    lambda: dict(bench.values) == EXPECTED and "such address" in str(bench.health.problem)
                )

        server.start()
        try:
            asyncio.run(scenario())
        finally:
            server.stop()
    assert requests == {(3, 0, 15), (4, 0, 2)}
    assert (bench.health.connected, bench.reasons) == (True, [])
    assert bench.health.problem.startswith("unit 7, holding registers 500 to 500: it has no such address")


@given(st.sets(st.integers(0, 200), min_size=1), st.integers(0, 20), st.integers(2, 125))
def test_requests_hold_every_value_whole_and_keep_to_their_limits(places, max_skip, max_registers):
    entries = [{"address": 2 * place, "type": "float32", "channel": str(place)} for place in places]
    blocks = Device(asset="a", map=entries, max_skip=max_skip, max_registers=max_registers).blocks
    read = [range(block.address, block.address + block.length) for block in blocks]
    assert all(sum(2 * place in span and 2 * place + 1 in span for span in read) == 1 for place in places)
    for span in read:
        mapped = "".join("x" if address // 2 in places else "." for address in span)
        assert len(span) <= max_registers
        assert "." * (max_skip + 1) not in mapped


def own_addresses(*units):
    """Devices whose registers hold their own addresses, so that a value shows which request it answers."""
    return "".join(
        f'[[devices]]\nunit_id = {unit}\nasset = "u{unit}"\nmap = ['
        + ", ".join(f'{{ address = {address}, type = "uint16", channel = "{address}" }}' for address in (10, 20, 800))
        + "]\n"
        for unit in units
    )


def reply_to(request):
    unit, function, address, count = struct.unpack(">BBHH", request[:6])
    if function != 3:
        return bytes([unit, function | 0x80, 1])
    return struct.pack(f">BBB{count}H", unit, function, 2 * count, *range(address, address + count))


async def serve_rtu(line, respond):
    waiting = b""
    while True:
        waiting += await line.read()
        while len(waiting) >= 8:
            request, waiting = waiting[:8], waiting[8:]
            await line.write(respond(request))


def run_rtu(tmp_path, devices, respond, done):
    bench = Bench()

    async def scenario():
        with Pty(tmp_path / "tty") as line:
            source = source_of(f'{QUICK}timeout = "50ms"\nbaud = 115200\nport = "{line.path}"\n{devices}')
            async with background(serve_rtu(line, respond)), bench.running(source):
                await bench.until(lambda: done(bench))

    asyncio.run(scenario())
    assert all(int(channel) == value for channel, value in bench.values)
    return bench


@pytest.mark.parametrize("behind", [1, 3])
def test_a_late_rtu_reply_is_never_taken_for_another_register(tmp_path, behind):
    owed, seen = [], []

    def respond(request):
        """Now and then, keep replies back until later requests have come."""
        seen.append(request)
        owed.append(with_crc(reply_to(request)))
        if len(seen) % 11 in range(2, 2 + behind):
            return b""
        late = b"".join(owed)
        owed.clear()
        return late

    bench = run_rtu(tmp_path, own_addresses(1), respond, lambda bench: len(seen) > 20 and len(set(bench.values)) == 3)
    assert len(bench.values) > 5


def test_a_unit_that_ignores_what_it_lacks_still_gives_its_other_values(tmp_path, monkeypatch):
    monkeypatch.setattr(bus, "LATEST_REPLY_S", 0.2)

    def respond(request):
        return b"" if request[1] != 3 or request[3] == 10 else with_crc(reply_to(request))

    run_rtu(tmp_path, own_addresses(1), respond, lambda bench: dict(bench.values) == {"20": 20, "800": 800})


def test_noise_and_an_adapters_echo_cost_no_reading(tmp_path):
    def respond(request):
        damaged = bytearray(with_crc(reply_to(request)))
        damaged[4] ^= 1
        return request + b"\0\x01\x03\xf0" + damaged + with_crc(reply_to(request)) + b"\xff"

    bench = run_rtu(tmp_path, own_addresses(1), respond, lambda bench: len(bench.values) >= 9)
    assert len(set(bench.values)) == 3


def test_dead_units_do_not_starve_a_live_one_and_are_taken_up_when_they_return(tmp_path):
    asked, problems = [], set()

    def respond(request):
        asked.append(request[0])
        return with_crc(reply_to(request)) if request[0] == 2 or asked.count(2) > 24 else b""

    def done(bench):
        problems.add(bench.health.connected and bench.health.problem)
        return len({(it.asset, it.channel) for it in bench.batch.readings}) == 9 and not bench.health.problem

    run_rtu(tmp_path, own_addresses(1, 2, 3), respond, done)
    assert "unit 1: no answer; unit 3: no answer" in problems
    while_dead = asked[: [index for index, unit in enumerate(asked) if unit == 2][24]]
    assert len(while_dead) - 24 <= 9, "at most one time-out for each round of three requests"


def test_a_late_tcp_reply_is_never_taken_for_another_and_a_hang_up_when_idle_is_no_fault():
    bench, port, problems = Bench(), free_port(), set()

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
            before = b""
            for _ in range(3):
                request = await reader.readexactly(12)
                reply = request[:4] + b"\0\x05" + reply_to(request[6:])
                writer.write(before + reply + before)
                before = reply

    async def scenario():
        source = source_of(
            f'kind = "modbus"\ninterval = "0.3s"\ntimeout = "20s"\nurl = "tcp://127.0.0.1:{port}"\n{own_addresses(1)}'
        )
        async with await asyncio.start_server(serve, "127.0.0.1", port), bench.running(source):
            await bench.until(lambda: problems.add(bench.health.problem) or len(bench.values) >= 6)

    asyncio.run(scenario())
    assert (bench.values[:6], problems) == ([("10", 10), ("20", 20), ("800", 800)] * 2, {None})


@pytest.mark.parametrize("link", ["tcp", "pty"])
def test_a_device_that_is_absent_silent_and_unplugged_is_found_again_without_spinning(link, tmp_path):
    bench, port, line, monitor = Bench(), free_port(), Pty(tmp_path / "tty"), Monitor()
    where = f'url = "tcp://127.0.0.1:{port}"' if link == "tcp" else f'port = "{line.path}"'
    device = 'devices = [{ asset = "a", table = "input", map = [{ address = 4, type = "int16", channel = "oil" }] }]'
    answer, unanswered = monitor.answer, []

    @contextlib.asynccontextmanager
    async def plugged():
        if link == "pty":
            with line:
                async with background(monitor.serve_rtu(line)):
                    yield
        else:
            writers = []
            serve = lambda reader, writer: writers.append(writer) or monitor.serve_tcp(reader, writer)  # noqa: E731
            with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", port)):
                yield
            for writer in writers:
                writer.close()

    async def gives(oil):
        monitor.show(Sample(T0, {"load_a": 0, "top_oil_c": oil, "ambient_c": 0}))
        monitor.answer = answer
        await bench.until(lambda: ("oil", 10 * oil) in bench.values and bench.health.connected)

    async def scenario():
        async with bench.running(source_of(f'{QUICK}timeout = "0.1s"\n{where}\n{device}')):
            await bench.until(lambda: bench.health.problem)
            async with plugged():
                await gives(1)
                monitor.answer = lambda _: unanswered.append(asyncio.get_running_loop().time())
                await bench.until(lambda: len(unanswered) >= 2)
                assert (bench.health.connected, bench.health.problem) == (False, "unit 1: no answer")
                await gives(2)
            await bench.until(lambda: not bench.health.connected)
            async with plugged():
                await gives(3)

    asyncio.run(scenario())
    assert unanswered[1] - unanswered[0] > 0.15


@given(st.lists(st.binary(max_size=40), max_size=5), st.booleans())
def test_any_bytes_on_the_line_give_no_registers(chunks, tcp):
    block = Block(1, "holding", 0, 1)

    class Line:
        async def write(self, data):
            pass

        async def read(self, timeout_s):
            return chunks.pop() if chunks else await asyncio.sleep(timeout_s, b"")

    async def read():
        link = bus.TcpBus(Line(), 0.002) if tcp else bus.RtuBus(Line(), 0.002, 10**6, [block])
        with contextlib.suppress(ConnectionError):
            return await link.read(block)

    chunks += [b""]
    assert asyncio.run(read()) is None
