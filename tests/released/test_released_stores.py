import json
import shutil
from pathlib import Path

import pytest

from agewatch.store import schema
from agewatch.store.backup import verify
from agewatch.store.database import FILE_NAME, Store
from tests.harness import T0, assert_alike
from tests.released.make import contents

EACH_FORMAT = {f"format{version}" for version in range(1, schema.FORMAT_VERSION + 1)}


@pytest.fixture(params=sorted(EACH_FORMAT | {folder.name for folder in Path(__file__).parent.glob("format*")}))
def released(request, rig):
    folder = Path(__file__).with_name(request.param)
    (rig.folder / "data").mkdir()
    shutil.copyfile(folder / FILE_NAME, rig.folder / "data" / FILE_NAME)
    rig.configure((folder / "site.toml").read_text())
    return json.loads((folder / "expected.json").read_text())


def assert_whole(rig, released):
    found = contents(rig)
    assert_alike({key: found[key] for key in released}, released)


def test_it_opens_whole(rig, released):
    assert_whole(rig, released)
    assert released["results"]["t2"]["aged_h"] == pytest.approx(20)
    with Store(rig.folder / "data") as store:
        verify(store)


def test_its_readings_give_the_same_results_when_recomputed(rig, released):
    with Store(rig.folder / "data") as store, store.writing() as sql:
        sql.execute("UPDATE assets SET fingerprint = 'of other settings'")
    assert_whole(rig, released)


def test_the_daemon_goes_on_from_it(rig, released):
    rig.start()
    for asset, channel in {"t1": "top_oil_c", "c1": "temperature_c", "g1": "bar1.top", "s1": "gas_c"}.items():
        rig.import_text(f"time,{channel}\n{T0},50\n", asset)
        assert rig.settled(asset, released["results"][asset]["readings"] + 1)["as_of"] == "2026-01-01T00:00:00Z"
    assert "Traceback" not in rig.log
