"""An IEC 104 outstation made of c104 (lib60870). Usage: [FILE] PORT.

Each line of input, `POINT VALUE UNIX_MS`, is sent as an event. Point 0 is at address 100, and so on.
Addresses from 200 have one fixed value of each type, and from 300 the same with a time, which the point `timed` sends.
It leaves FILE behind, and if it finds it there, it announces a restart to its first master.
"""

import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import c104

server = c104.Server(ip="127.0.0.1", port=int(sys.argv[-1]))
station = server.add_station(common_address=1)
points = [station.add_point(io_address=100 + n, type=c104.Type.M_ME_TF_1) for n in range(2)]
for point in points:
    point.info = c104.ShortInfo(0.0, c104.Quality.Invalid)

WHEN = datetime(2026, 7, 1, 12, 0, 0, 123000, tzinfo=UTC)
KINDS = [
    ("M_SP_NA_1", "M_SP_TB_1", lambda **time: c104.SingleInfo(True, **time)),
    ("M_DP_NA_1", "M_DP_TB_1", lambda **time: c104.DoubleInfo(c104.Double.OFF, **time)),
    ("M_ST_NA_1", "M_ST_TB_1", lambda **time: c104.StepInfo(c104.Int7(-9), True, **time)),
    ("M_ME_NA_1", "M_ME_TD_1", lambda **time: c104.NormalizedInfo(c104.NormalizedFloat(-0.5), **time)),
    ("M_ME_NB_1", "M_ME_TE_1", lambda **time: c104.ScaledInfo(c104.Int16(-615), **time)),
    ("M_ME_NC_1", "M_ME_TF_1", lambda **time: c104.ShortInfo(61.3, **time)),
    (
        "M_IT_NA_1",
        "M_IT_TB_1",
        lambda **time: c104.BinaryCounterInfo(123456, c104.UInt5(3), c104.BinaryCounterQuality.Carry, **time),
    ),
    ("M_BO_NA_1", "M_BO_TB_1", lambda **time: c104.BinaryInfo(c104.Byte32(7), **time)),
]
timed = []
for n, (plain, with_time, info) in enumerate(KINDS):
    station.add_point(io_address=200 + n, type=getattr(c104.Type, plain)).info = info()
    timed.append(station.add_point(io_address=300 + n, type=getattr(c104.Type, with_time)))
    timed[-1].info = info(recorded_at=WHEN)


def announce():
    while not server.has_active_connections:
        time.sleep(0.01)
    station.signal_initialized(c104.Coi.LOCAL_POWER_ON)


server.start()
for trace in map(Path, sys.argv[1:-1]):
    if trace.exists():
        threading.Thread(target=announce, daemon=True).start()
    trace.touch()
print("ready", flush=True)
for line in sys.stdin:
    index, value, unix_ms = line.split()
    if index == "timed":
        for point in timed:
            point.transmit(c104.Cot.SPONTANEOUS)
    else:
        when = datetime.fromtimestamp(int(unix_ms) / 1000, UTC)
        points[int(index)].info = c104.ShortInfo(float(value), recorded_at=when)
        points[int(index)].transmit(c104.Cot.SPONTANEOUS)
    print("sent", flush=True)
server.stop()
