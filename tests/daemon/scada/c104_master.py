"""An IEC 104 master made of c104 (lib60870), with its default start-up. Usage: PORT.

Each line of input is answered with a line of JSON: `values` with each address's value and quality bits as last heard,
and `command` with whether a single command, a set point, a clock setting and an interrogation succeed.
"""

import json
import sys

import c104

client = c104.Client(command_timeout_ms=3000)
connection = client.add_connection(ip="127.0.0.1", port=int(sys.argv[-1]))
station = connection.add_station(common_address=7)
switch = station.add_point(io_address=9001, type=c104.Type.C_SC_NA_1)
set_point = station.add_point(io_address=9002, type=c104.Type.C_SE_NC_1)
heard = {}


def on_receive(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    heard[point.io_address] = float(point.value), point.quality.value
    return c104.ResponseState.SUCCESS


def on_new_point(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
    station.add_point(io_address=io_address, type=point_type).on_receive(on_receive)


client.on_new_point(on_new_point)
client.start()
print("ready", flush=True)
for line in sys.stdin:
    # c104 sometimes connects and then leaves out STARTDT.
    if connection.is_muted:
        connection.unmute()
    if line.strip() == "command":
        done = [point.transmit(c104.Cot.ACTIVATION) for point in (switch, set_point)]
        print(json.dumps([*done, connection.clock_sync(7), connection.interrogation(7)]), flush=True)
    else:
        print(json.dumps(dict(heard)), flush=True)
client.stop()
