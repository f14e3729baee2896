"""Two years of a real transformer, ETTh2, by each route. The expected values come from two separate calculations."""

import asyncio
import csv

import pytest

from agewatch_simulators.links import Pty
from tests.harness import TRANSFORMER, publish, shared_data

COLUMNS = {"oil": {"p_mw": "HUFL", "q_mvar": "HULL", "top_oil_c": "OT"}, "load": {"p_mw": "HUFL", "q_mvar": "HULL"}}
EXPECTED = {"oil": (60, 34.06, 108.3), "load": (85, 193.03, 135.8)}
ROUTES = ("file", "mqtt", "pty")


def test_import_mqtt_and_a_pty_all_give_the_reference_ages(rig, broker, influx):
    path = shared_data("ett/ETTh2.csv")
    rows = list(csv.DictReader(path.open()))
    influx.create_with_long_shards()
    line = Pty(rig.folder / "tty")
    toml = "".join(
        f"[assets.{route}_{case}]{TRANSFORMER}rated_mva = {EXPECTED[case][0]}\n" for route in ROUTES for case in COLUMNS
    )
    with line:
        rig.configure(toml + f'[[sources]]\nkind = "serial"\nport = "{line.path}"\n', broker, influx).start()
        for case, columns in COLUMNS.items():
            maps = [f"--map={channel}={column}" for channel, column in columns.items()]
            assert rig.cli("import", path, "--asset", f"file_{case}", *maps).code == 0
            messages = [{"time": row["date"]} | {name: float(row[c]) for name, c in columns.items()} for row in rows]
            publish(broker, [(f"agewatch/mqtt_{case}", message) for message in messages])
            lines = [f"pty_{case},{name},{row['date']},{row[c]}\r\n" for row in rows for name, c in columns.items()]
            asyncio.run(line.write("".join(lines).encode()))

        for case, (_, aged_h, peak_c) in EXPECTED.items():
            results = [rig.settled(f"{route}_{case}", len(rows) * len(COLUMNS[case])) for route in ROUTES]
            for route, result in zip(ROUTES, results, strict=True):
                assert result["aged_h"] == pytest.approx(aged_h, rel=1e-3)
                assert result["aged_h"] == pytest.approx(results[0]["aged_h"], rel=1e-9)
                assert result["peak_hot_spot_c"] == pytest.approx(peak_c, abs=0.1)
                assert influx.last("transformer", f"{route}_{case}") == result["aged_h"]
    from_daemon = rig.status()["assets"]
    assert rig.cli("status", "--json").json()["assets"] == from_daemon
    assert rig.stop() == 0
    assert rig.status()["assets"] == from_daemon
