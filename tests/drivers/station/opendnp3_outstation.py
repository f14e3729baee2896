"""opendnp3 as outstation 10, for `tests.station_rig.Peer`. By default it sends whole numbers without a time.

A point is the index of an analog input, or "counter" or "binary" for the first of that type.
"""

import sys

import opendnp3 as dnp

config = dnp.OutstationStackConfig(dnp.DatabaseConfig(2))
config.link.LocalAddr, config.link.RemoteAddr = 10, 1
config.outstation.eventBufferConfig = dnp.EventBufferConfig.AllTypes(50)
config.outstation.params.allowUnsolicited = True
# The least there is, so that a few events fill several fragments.
config.outstation.params.maxTxFragSize = 249
manager = dnp.DNP3Manager(1)
endpoint = dnp.IPEndpoint("127.0.0.1", int(sys.argv[1]))
channel = manager.AddTCPServer("tcp", dnp.levels.NOTHING, dnp.ServerAcceptMode.CloseExisting, endpoint, None)
commands, application = dnp.ICommandHandler(), dnp.IOutstationApplication()
outstation = channel.AddOutstation("rtu", commands, application, config)
outstation.Enable()
print("ready", flush=True)
for line in sys.stdin:
    index, value, time_ms = line.split()
    update = dnp.UpdateBuilder()
    kind, number = {"counter": (dnp.Counter, int), "binary": (dnp.Binary, bool)}.get(index, (dnp.Analog, float))
    point = kind(number(float(value)), dnp.Flags(1), dnp.DNPTime(int(time_ms)))
    update.Update(point, int(index) if index.isdigit() else 0)
    outstation.Apply(update.Build())
    print("done", flush=True)
manager.Shutdown()
