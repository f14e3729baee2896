import threading

import pytest

from agewatch_simulators.transformer import Transformer
from tests.harness import MINUTE, T0, TRANSFORMER, Database, Rig, assert_alike, fold, model_of, publish

SITE = f"[assets.t1]{TRANSFORMER}"
SAMPLES = list(Transformer(peak_pu=1.3, dropouts_a_week=0).samples(range(T0, T0 + 6000 * MINUTE, MINUTE)))
MESSAGES = [("agewatch/t1", {"time": sample.time_us, **sample.values}) for sample in SAMPLES]
TABLE = f"time,hot_spot_c\n{T0},110\n{T0 + 60 * MINUTE},110\n"


def test_a_backup_taken_under_load_restores_to_identical_results(rig, broker, tmp_path):
    rig.configure(SITE, broker).start()
    publish(broker, MESSAGES[:2000])
    rig.settled("t1", 6000)
    load = threading.Thread(target=publish, args=(broker, MESSAGES[2000:]))
    load.start()
    assert rig.cli("backup", tmp_path / "during.db").code == 0
    load.join()
    final = rig.settled("t1", 3 * len(SAMPLES))
    assert rig.cli("backup", tmp_path / "after.db").code == 0
    assert "already running" in rig.cli("restore", tmp_path / "after.db", "--force").err

    other = Rig(tmp_path / "other").configure(SITE)
    assert other.cli("restore", tmp_path / "during.db").code == 0
    partial = other.status()["assets"]["t1"]
    arrived = SAMPLES[: partial["readings"] // 3]
    channels = {name: ([s.time_us for s in arrived], [s.values[name] for s in arrived]) for name in arrived[0].values}
    assert len(arrived) >= 2000
    assert partial["aged_h"] == pytest.approx(fold(model_of(TRANSFORMER), **channels)[0]["aged_h"], rel=1e-9)

    assert other.cli("restore", tmp_path / "after.db").code == 2
    assert other.cli("restore", tmp_path / "after.db", "--force").code == 0
    assert other.status()["assets"]["t1"] | {"ratings": None} == final | {"ratings": None}
    assert len(list((other.folder / "data").glob("replaced-*/agewatch.db"))) == 1


def test_a_damaged_backup_is_refused_and_the_store_stays(rig, tmp_path):
    rig.configure(SITE).import_text(TABLE, "t1")
    rig.cli("backup", backup := tmp_path / "backup.db")
    assert "--force" in rig.cli("backup", backup).err
    before, whole = rig.status(), backup.read_bytes()
    for spoiled in (whole.replace(b"hot_spot_c", b"hot_spot_k"), whole[:5000], b"text", b""):
        backup.write_bytes(spoiled)
        result = rig.cli("restore", backup, "--force")
        assert (result.code, result.err.startswith(f"{backup}: ")) == (2, True)
    assert rig.status() == before


@pytest.mark.parametrize("running", [True, False])
def test_republish_into_an_empty_database_reproduces_the_series(rig, broker, influx, shared_influx, running):
    rig.configure(SITE, broker, influx).start()
    publish(broker, MESSAGES[:1500])
    rig.settled("t1", 4500)
    original = influx.query("SELECT * FROM transformer")
    if running:
        influx.query("DROP MEASUREMENT transformer")
    else:
        rig.stop()
        rig.configure(SITE, influx=(influx := Database(shared_influx, f"{influx.name} again")))
    assert rig.cli("republish").code == 0
    assert len(original) == 1500
    for found, expected in zip(influx.query("SELECT * FROM transformer"), original, strict=True):
        assert_alike(found, expected)


def test_republish_gives_up_on_a_dead_server_and_says_why(rig):
    rig.configure(f'{SITE}[influxdb]\nurl = "{rig.url}"').import_text(TABLE, "t1")
    assert "Cannot connect" in rig.cli("republish", "--patience", 0).code
