"""Every parser written here as a function of bytes, with sound input to start from.

Each may refuse its input in the documented way. Anything else that it raises, and any reading that the store could not
take, is a fault.
"""

import asyncio
import contextlib
import functools
import gzip
import json
import math
import random
import struct
import tempfile
from importlib import resources
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from agewatch.network.reading import read_network
from agewatch.scada.board import Board
from agewatch.scada.modbus import ModbusServer
from agewatch.scada.settings import ModbusSettings
from agewatch.site.loading import load_site
from agewatch_drivers.errors import InputError
from agewatch_drivers.iec104 import outstation
from agewatch_drivers.iec104.asdu import Item
from agewatch_drivers.iec104.link import Link, LinkError, Parameters
from agewatch_drivers.iec104.master import Key, Master
from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.modbus import bus
from agewatch_drivers.modbus.registers import Block, Device
from agewatch_drivers.recorder import wire
from agewatch_drivers.recorder.files import read_dump
from agewatch_drivers.serial.framing import LineFramer
from agewatch_drivers.serial.lines import decode_noisy_line
from agewatch_drivers.sparkplug import source as sparkplug_source
from agewatch_drivers.sparkplug.host import PrimaryHost
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.station.holding import Holding
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.readings import read_readings
from agewatch_simulators.feeder import NETWORK
from tests.drivers.devices import test_batches, test_serial, test_sparkplug
from tests.drivers.devices.bench import Bench
from tests.drivers.recorder.test_text_dump import DUMP, received
from tests.drivers.tables.exports import export, ods, zipped
from tests.drivers.tables.reading import CABLE, PLANT, STATOR
from tests.drivers.tables.test_containers import ROWS, xls
from tests.drivers.tables.test_limits import HEAD, workbook
from tests.faults.workload import ASSETS
from tests.harness import ROOT

SCRATCH = tempfile.TemporaryDirectory()
EXAMPLES = sorted(ROOT.glob("deploy/examples/*.toml"))
BIRTH = test_sparkplug.MADE_ELSEWHERE["tahu"]["nbirth"]
UNASKED = Options("a1")
ANSWERED = Options(
    "a1", {"load_a": "IT7"}, zone=ZoneInfo("Europe/Berlin"), rows_of="North", good=["0"], period_us=10**9, dump=True
)
ROUTED = (
    b'{"ts": "01.07.2026 15:00:00", "windings": [{"kA": 0.84, "q": "GOOD"}], '
    b'"oil": {"top": {"degF": 142.7, "q": "GOOD"}}, "air": {"K": 298.15}}'
)


def check(batch):
    msgspec.msgpack.encode(batch)
    assert all(
        0 <= it.time_us < 2**63 and 0 <= it.until_us < 2**63 and not math.isinf(it.value) for it in batch.readings
    )
    assert all(abs(it.time_us or 0) < 2**63 for it in batch.rejected)


def check_file(found):
    if found:
        msgspec.msgpack.encode(found.rejected)
        assert not any(np.isinf(series.values).any() for series in found.series.values())


def saved(data):
    (path := Path(SCRATCH.name) / "input").write_bytes(data)
    return path


@functools.cache
def example(name):
    return load_site(ROOT / f"deploy/examples/{name}.toml").sources[0]


def mqtt(topics, data):
    bench = Bench(["t1"])
    for topic in topics:
        example("mqtt").decoder(bench.context)(topic, data, False, bench.batch)
    check(bench.batch)


BATCHED = [test_batches.source(route) for route, _ in test_batches.SHAPES.values()]


def batches(data):
    bench = Bench(["a"])
    for source in BATCHED:
        source.decoder(bench.context)("x", data, False, bench.batch)
    check(bench.batch)


INSTRUMENTS = [
    test_serial.instrument(layout) for layout in ("", test_serial.PLAIN, test_serial.DATED, test_serial.CHECKED)
]


def serial_lines(data):
    for line in LineFramer().feed(data + b"\n"):
        for decode in (decode_noisy_line, *(source.decode for source in INSTRUMENTS)):
            check(test_serial.decoded(decode, line.raw, len(data) % 2, ["t1", "at1"]).batch)


SPARKPLUG = test_sparkplug.source({name: name for name in test_sparkplug.TYPES})


def sparkplug(data):
    bench = Bench()
    decode = sparkplug_source.decoder(SPARKPLUG.nodes("site"), bench.context)
    for kind, body in [("NBIRTH", BIRTH), ("NDATA", data), ("NBIRTH", data), ("NDEATH", data)]:
        decode(f"spBv1.0/g/{kind}/n", body, False, bench.batch)
    PrimaryHost("h", 1).hear(data)
    check(bench.batch)


METER = Device(
    asset="a",
    map=[
        {"address": 0, "type": "float64", "channel": "wide", "scale_address": 8},
        {"address": 4, "type": "float32", "channel": "narrow"},
        {"address": 6, "type": "int32", "channel": "bits", "bit": 3, "bit_count": 29, "scale_address": 8},
    ],
)


def registers(data):
    arrival = Arrival(data, Bench().context)
    METER.decode(METER.blocks[0], struct.unpack_from(">9H", data.ljust(18)), arrival)
    check(arrival.batch)


def modbus(data):
    block = Block(1, "coil" if len(data) % 3 == 0 else "holding", 0, 1)

    class Line:
        def __init__(self):
            self.replies = []

        async def write(self, _):
            self.replies = [data[5:], data[:5]]

        async def read(self, timeout_s):
            return self.replies.pop() if self.replies else await asyncio.sleep(timeout_s, b"")

    async def read():
        for link in bus.TcpBus(Line(), 0.0005), bus.RtuBus(Line(), 0.0005, 10**6, [block]):
            with contextlib.suppress(ConnectionError):
                reply = await link.read(block)
                assert reply is None or reply.isError() or len(reply.registers) + len(reply.bits) / 8 == 1

    asyncio.run(read())


def iec104(data):
    # Few inputs would get past the numbering of frames, so the bytes also go in as a message.
    messages = [data[:249]]
    for master in True, False:
        link = Link(Parameters(), 0, master=master)
        with contextlib.suppress(LinkError):
            for now, piece in enumerate((data[:7], data[7:])):
                messages += link.receive(piece, now)
                link.release(link.received, now)
                link.send(messages[-1])
                link.output(now)
                assert link.due > now
    bench = Bench()
    feed = Feed(example("iec104"), bench.context, "memo", Holding())
    master = Master(None, feed, bench.context, {Key(1, 4001), Key(1, 4002), Key(1, 4003)}, {Key(1, 1)})
    master.take(messages)
    feed.submit()
    check(bench.batch)
    for message in messages:
        assert all(len(reply) <= 249 for reply in outstation.answer(message, 1, {1: Item(1, "float", 1)}, {}))


def modbus_requests(data):
    settings = ModbusSettings(points=[{"address": 0, "key": "a", "quality_address": 2}])
    assert 2 <= len(ModbusServer(settings, Board()).answer(data or b"\0")) <= 8


def recorder(data):
    # No fuzzer guesses a CRC, so the bytes also go in as the body of a sound frame.
    wire.Decoder().feed(data + wire.frame(data[:250]))


def text_dump(data):
    with contextlib.suppress(InputError):
        for dump in received(data):
            check_file(dump)
    with contextlib.suppress(InputError):
        check_file(read_dump(saved(data), CABLE, Options("c1")))


def table(data):
    for layout in CABLE, PLANT, STATOR:
        with contextlib.suppress(InputError):
            check_file(read_readings(saved(data), layout, Options("a1")))


def sheet(data):
    table(workbook(old=b"<sheetData>", new=b"<sheetData>" + data))


def packed(data):
    # No fuzzer guesses a checksum, so the bytes also go in as a packed file.
    for content in data, gzip.compress(data), zipped(log=data, notes=data[:20]):
        historian(content, [UNASKED])


def historian(data, choices=(UNASKED, ANSWERED)):
    for options in choices:
        with contextlib.suppress(InputError):
            check_file(read_readings(saved(data), PLANT, options))


def other_workbooks(data):
    # The start of an xls file says where everything else lies, and its end holds the cells.
    book = xls()
    for content in ods(ROWS, data.decode(errors="ignore")), book[:8] + data + book[8 + len(data) :]:
        historian(content, [UNASKED])
    historian(book[:1500] + data + book[1500 + len(data) :], [UNASKED])


def refusing(read):
    def parse(data):
        with contextlib.suppress(InputError):
            read(saved(data))

    return parse


PARSERS = {
    "payloads": (
        functools.partial(mqtt, ["agewatch/t1", "agewatch/t1/load_a"]),
        [b"61.5", b'[{"time": "2026-01-01T09:00:00+09:00", "value": "1e3", "load_a": null}, {"time": 1767225600.5}]'],
    ),
    "routes": (functools.partial(mqtt, ["substation/TR-01/telemetry"]), [ROUTED]),
    "lines": (
        serial_lines,
        [
            test_serial.OWN_CSV,
            test_serial.OWN_JSON,
            test_serial.SENTENCE,
            b"T=61.5 I=840",
            b"2026-01-01 00:00,61.5,840",
        ],
    ),
    "sparkplug": (sparkplug, [raw for made in test_sparkplug.MADE_ELSEWHERE.values() for raw in made.values()]),
    "modbus": (
        modbus,
        [bytes.fromhex("0001000000050103020007"), bytes.fromhex("0103020007f986"), bytes.fromhex("010101019048")],
    ),
    "registers": (registers, [bytes.fromhex("408a400000000000 00004452 00000018 ffff")]),
    "iec104": (
        iec104,
        [
            bytes.fromhex("680407000000 680e00000000 640106000100 00000014 680401000200 680413000000"),
            bytes.fromhex("68040b000000 681900000000 240103000100 a10f00 00007642 00 7b00000c01071a"),
            bytes.fromhex("0b8214000100 a10f00 100000 f0ff80"),
        ],
    ),
    "modbus requests": (modbus_requests, [bytes.fromhex("0300000003"), bytes.fromhex("0600000001")]),
    "batches": (batches, [json.dumps(message).encode() for _, message in test_batches.SHAPES.values()]),
    "recorder": (recorder, [b"S\x01" + bytes(40) + b"c1", b"B" + bytes(8) + b"\x01\x02\x03\x04", b"H" + bytes(4)]),
    "text dumps": (text_dump, [DUMP.encode()]),
    "tables": (
        table,
        [
            b"time,load_a,top_oil_c\n2026-01-01T00:00:00Z,1,2\n2026-01-01T00:01:00+09:00,3.5,\n",
            'Log\nDate;"Time, GMT+01:00";Temp (°F)\n13.10.2019;11:00 PM;65,3\n14.10.2019;1:00 AM;1.234,5\n'.encode(),
            b"date\tbar\ttop\tout\n03/14/26\tBar 7\t52.1\t47 pF\n",
            b"time,channel,value,unit\n1767225600,load_a,1,kA\n45000.5,ambient_c,2,K\n",
        ],
    ),
    "xlsx": (sheet, [b'<row r="1"><c r="C1" t="n"><v>45000.5</v></c><c r="D1" t="s"><v>0</v></c></row>']),
    "historian exports": (
        historian,
        [
            *(export(random.Random(seed)).text[:400].encode() for seed in range(12)),
            b"Date,Unit," + ",".join(map(str, range(1, 25))).encode() + b"\n2026-03-29,A" + b",5" * 24,
            b'load_a = current (in 0.1 A)\ntime,Sign,load_a,ambient_c\n2026011301,-,42,"+0042,1"\n',
        ],
    ),
    "archives": (packed, [HEAD, gzip.compress(HEAD), zipped(log=HEAD, notes="x")]),
    "xls and ods": (other_workbooks, [b'<table:table-row table:number-rows-repeated="9"/>']),
    "networks": (refusing(read_network), [NETWORK.encode()]),
    "site files": (
        refusing(load_site),
        [
            ASSETS.encode(),
            *(path.read_bytes() for path in EXAMPLES),
            (resources.files("agewatch.site") / "template.toml").read_bytes(),
        ],
    ),
}
