"""Writes a small store in the present format, with its site file, readings and results. Never remake a released one.

A release that keeps the format but stores new things adds another, with a word for its folder's name as the argument.
"""

import json
import random
import shutil
import sys
import tempfile
from pathlib import Path

from agewatch.store import inbox, schema
from agewatch.store.database import FILE_NAME, Store
from agewatch_drivers.readings import Batch, Reading, end_of_signal
from agewatch_simulators.servers import Mosquitto
from tests.faults import workload
from tests.harness import DAY, HOUR, T0, Rig, publish

FIGURES = (
    "since",
    "as_of",
    "readings",
    "quarantined",
    "observed_h",
    "unobserved_h",
    "aged_h",
    "surveys",
    "warning_bars",
)


def contents(rig):
    """Return what a store must go on giving: every reading, what was set aside, and the main results."""
    assets = rig.status()["assets"]
    gas, taps = assets["t1"]["gas"], assets["t1"]["taps"]
    return {
        "logbook": [[one["id"], one["asset"], one["kind"]] for one in rig.cli("logbook", "--json").json()["entries"]],
        "aspects": {"gas": gas and [gas["as_of"], gas["status"]], "taps": taps and taps["operations"]},
        "readings": {name: rig.cli("export", name).out.splitlines() for name in assets},
        "quarantine": rig.cli("quarantine", "--json").json()["counts"],
        "results": {name: {key: asset[key] for key in FIGURES if key in asset} for name, asset in assets.items()},
    }


def main(*words):
    (target := Path(__file__).with_name("-".join([f"format{schema.FORMAT_VERSION}", *words]))).mkdir()
    (target / "site.toml").write_text(workload.ASSETS.lstrip())
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder) / "broker") as broker:
        rig = Rig(Path(folder)).configure(workload.ASSETS, broker)
        rig.start()
        messages = workload.messages(chance := random.Random(1), 300)
        publish(broker, [*messages, ("agewatch/t1", "{"), ("agewatch/t9/load_a", "5")])
        rig.wait(lambda status: status["quarantined_by_reason"].get("unknown_asset") and status["alarms"])
        rig.stop()
        rig.import_text("time,temperature_c\n2024-01-01,30\n2024-03-01,38.123456789\n2024-04-01,25\n", "c1", "--dump")
        for entry in workload.logbook_entries(chance, messages):
            assert rig.cli("logbook", *entry).code == 0
        # As after a kill, one batch has been acknowledged and not yet filed.
        unfiled = [Reading("t2", "hot_spot_c", T0, 110, T0 + DAY), end_of_signal("t2", "hot_spot_c", T0 + 20 * HOUR)]
        with Store(rig.folder / "data") as store:
            inbox.append(store, Batch(unfiled), T0 + DAY)
        shutil.copy(rig.folder / "data" / FILE_NAME, target)
        (target / "expected.json").write_text(json.dumps(contents(rig), indent=0) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
