"""A server from libiec61850, which is under the GPL and so runs only here. See `Peer` in tests/station_rig.py.

A line may end with the bits of a quality, and with "unsynchronised" after them.
"""

import sys

import pyiec61850.pyiec61850 as lib

port = int(sys.argv[-1])
model = lib.IedModel_create("TR1")
device = lib.LogicalDevice_create("MON", model)
lln0 = lib.LogicalNode_create("LLN0", device)
lib.CDC_ENS_create("Beh", lib.toModelNode(lln0), 0)
lib.CDC_WYE_create("A", lib.toModelNode(lib.LogicalNode_create("MMXU1", device)), 0)
lib.CDC_MV_create("Tmp", lib.toModelNode(lib.LogicalNode_create("STMP1", device)), 0, False)
data_set = lib.DataSet_create("Meas", lln0)
for member in ("MMXU1$MX$A", "STMP1$MX$Tmp"):
    lib.DataSetEntry_create(data_set, member, -1, None)
triggers = lib.TRG_OPT_DATA_CHANGED | lib.TRG_OPT_QUALITY_CHANGED
lib.ReportControlBlock_create("brcb01", lln0, "meas", True, "Meas", 1, triggers, 0xFF, 0, 0)
lib.ReportControlBlock_create("bare01", lln0, None, True, "Meas", 1, 0, 0, 0, 0)
lib.ReportControlBlock_create("urcb01", lln0, "live", False, "Meas", 1, triggers, 0xFF, 0, 0)
server = lib.IedServer_create(model)


def attribute(path):
    return lib.toDataAttribute(lib.IedModel_getModelNodeByObjectReference(model, f"TR1MON/{path}"))


POINTS = [
    [attribute(f"{data_object}.{name}") for name in (value, "q", "t")]
    for data_object, value in (("MMXU1.A.phsA", "cVal.mag.f"), ("STMP1.Tmp", "mag.f"))
]
for _, quality, _ in POINTS:
    lib.IedServer_updateQuality(server, quality, lib.QUALITY_VALIDITY_INVALID)
lib.IedServer_setLocalIpAddress(server, "127.0.0.1")
lib.IedServer_start(server, port)
assert lib.IedServer_isRunning(server)
print("ready", flush=True)
for line in sys.stdin:
    point, number, time_ms, *more = line.split()
    value, quality, time = POINTS[int(point)]
    stamp = lib.Timestamp_create()
    lib.Timestamp_setTimeInMilliseconds(stamp, int(time_ms))
    lib.Timestamp_setClockNotSynchronized(stamp, "unsynchronised" in more)
    lib.IedServer_lockDataModel(server)
    lib.IedServer_updateTimestampAttributeValue(server, time, stamp)
    lib.IedServer_updateFloatAttributeValue(server, value, float(number))
    lib.IedServer_updateQuality(server, quality, int(more[0]) if more else 0)
    lib.IedServer_unlockDataModel(server)
    print("done", flush=True)
