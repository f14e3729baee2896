"""What four transformers that are read each minute write to disk in a day, and how long an SD card would bear it."""

import json
import random
import tempfile
import time
from pathlib import Path

from agewatch.store.blocks import SEAL_AT
from agewatch_simulators.servers import InfluxDB, Mosquitto
from tests.benchmarks.measuring import Generator, fleet, show
from tests.harness import Database, Rig, wait_for
from tests.influx_proxy import InfluxProxy

ASSETS = 4
# Each asset begins a quarter further into its open block, so together they go through every size of it.
MINUTES = SEAL_AT // 3 // ASSETS
# An assumed card: 32 GB, 1,000 cycles, and five bytes of flash worn for each byte of such small writes.
ENDURANCE_BYTES = 32e9 * 1000 / 5


def written(pid):
    """Return the bytes that a process has had the kernel send to disk."""
    counts = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counts["write_bytes"])


def main():
    chance, start_s, points = random.Random(0), int(time.time()) - 60 * MINUTES, []

    def values():
        usual = {"load_a": (700, 5), "top_oil_c": (55, 0.2), "ambient_c": (18, 0.2)}
        return {channel: round(chance.gauss(*spread), 1) for channel, spread in usual.items()}

    with (
        tempfile.TemporaryDirectory() as name,
        InfluxDB(Path(name) / "influxdb") as server,
        Mosquitto(Path(name) / "mosquitto") as broker,
        InfluxProxy(Database(server), token="none") as front,
        Rig(Path(name) / "site").configure(fleet(ASSETS), broker, front) as rig,
    ):
        for asset in range(ASSETS):
            rows = [[start_s - 60 * minute, *values().values()] for minute in range(asset * MINUTES + 1, 0, -1)]
            text = "time,load_a,top_oil_c,ambient_c\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
            assert rig.import_text(text, f"t{asset}").code == 0
        rig.start()
        rig.wait(lambda status: status["influxdb"]["caught_up"])
        front.on_written = lambda body: points.extend(line for line in body.split(b"\n") if line.startswith(b"transf"))
        before = written(rig.process.pid)
        with Generator(broker) as generator:
            # No two messages share a commit, as when the devices keep their own time.
            for number in range(MINUTES * ASSETS):
                payload = {"time": start_s + 60 * (number // ASSETS), **values()}
                generator.send(f"agewatch/t{number % ASSETS}", json.dumps(payload))
                wait_for(lambda number=number: len(points) > number)
        a_day = (written(rig.process.pid) - before) * 1440 / MINUTES
    years = ENDURANCE_BYTES / a_day / 365
    show(
        "Written to disk, four transformers read each minute",
        f"{a_day / 1e6:,.0f} MB a day; {years:.0f} years of a card",
    )


if __name__ == "__main__":
    main()
