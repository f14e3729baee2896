"""The script that users write instead: paho, json, an F_AA sum and influxdb-client Points. It is not durable."""

import json
import math
import sys

from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def main(broker_port, influx_url, database):
    writer = InfluxDBClient(influx_url, token="none", org="none").write_api(SYNCHRONOUS)
    accounts, points = {}, []

    def on_message(_client, _data, message):
        asset, values = message.topic.split("/")[1], json.loads(message.payload)
        hot_spot = values["top_oil_c"] + 26 * (values["load_a"] / 1000) ** 1.3
        faa = math.exp(15000 / 383 - 15000 / (hot_spot + 273))
        before, aged_h = accounts.get(asset, (values["time"], 0.0))
        aged_h += faa * (values["time"] - before) / 3600
        accounts[asset] = values["time"], aged_h
        point = Point("transformer").tag("site", "default").tag("asset", asset).time(round(values["time"] * 1e6) * 1000)
        for name in ("load_a", "top_oil_c", "ambient_c"):
            point.field(name, values[name])
        points.append(point.field("hot_spot_c", hot_spot).field("faa", faa).field("aged_h", aged_h))
        if len(points) == 1000:
            writer.write(database, record=points)
            points.clear()

    client = Client(CallbackAPIVersion.VERSION2, "peer", clean_session=False)
    client.on_connect = lambda *_: client.subscribe("agewatch/#", 1)
    client.on_subscribe = lambda *_: print("subscribed", flush=True)
    client.on_message = on_message
    client.connect("127.0.0.1", int(broker_port))
    client.loop_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
