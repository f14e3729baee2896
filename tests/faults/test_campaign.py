import subprocess
import sys
from pathlib import Path

import pytest

from tests.faults.campaign import FAULTS, campaign
from tests.faults.dying import MOMENTS
from tests.harness import MINUTE, T0, TRANSFORMER, publish, wait_for


@pytest.mark.timeout(500)
def test_every_fault_once_changes_neither_the_results_nor_influxdb(tmp_path):
    # The other protocols import a library at each start, so only the long form has them.
    events = campaign(tmp_path, seed=1, rounds=len(FAULTS), kinds=["iec104"])
    assert all(events[f"killed while {moment}"] for moment in (*MOMENTS, "importing")), events


def test_a_really_full_disk_stops_acknowledgements_is_reported_and_passes(rig, broker):
    (data := rig.folder / "data").mkdir()
    # The small disk exists only in the daemon's own mount namespace, and goes with it.
    on_small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=16m none "$0" && exec "$@"', data]
    if subprocess.run([*on_small_disk, "true"], capture_output=True).returncode:
        pytest.skip("this user may not make a mount namespace")
    rig.configure(f"[assets.t1]{TRANSFORMER}", broker).start(program=[*on_small_disk, sys.executable, "-m", "agewatch"])
    filler = Path(f"/proc/{rig.process.pid}/root{data}/filler")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(17 * 2**20))
    publish(broker, [("agewatch/t1", {"time": T0 + n * MINUTE, "hot_spot_c": 110}) for n in range(2000)])
    wait_for(lambda: "disk is full" in (rig.status()["store"]["problem"] or ""))
    assert "Nothing is acknowledged" in rig.log
    filler.unlink()
    assert rig.settled("t1", 2000)["aged_h"] == pytest.approx(1999 / 60)
    assert rig.status()["store"]["connected"]
