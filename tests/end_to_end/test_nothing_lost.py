import random
import signal
import time

import pytest

from agewatch_simulators.servers import InfluxDB
from agewatch_simulators.transformer import Transformer
from tests.harness import MINUTE, T0, TRANSFORMER, Database, fold, model_of, publish

KILLS = 20
A_ROUND = 300


def test_kills_a_broker_restart_and_an_influxdb_outage_lose_nothing_and_count_nothing_twice(rig, broker, tmp_path):
    times = range(T0, T0 + KILLS * A_ROUND * MINUTE, MINUTE)
    samples = list(Transformer(peak_pu=1.3, dropouts_a_week=0).samples(times))
    channels = {name: (times, [sample.values[name] for sample in samples]) for name in samples[0].values}
    expected, (expected_rows,) = fold(model_of(TRANSFORMER), **channels)
    messages = [("agewatch/t1", {"time": sample.time_us, **sample.values}) for sample in samples]

    chance = random.Random(1)
    with InfluxDB(tmp_path / "influxdb") as server:
        influx = Database(server)
        rig.configure(f"[assets.t1]{TRANSFORMER}", broker, influx)
        for turn in range(KILLS):
            rig.start()
            if turn == 5:
                server.stop()
            if turn == 9:
                server.start()
            publish(broker, messages[turn * A_ROUND : (turn + 1) * A_ROUND])
            if turn == 12:
                broker.stop()
                broker.start()
            # The moment of the kill is the random input here.
            time.sleep(chance.choice([0, 0, 0.003, 0.02, 0.1]))
            rig.stop(signal.SIGKILL)
        rig.start()
        found = rig.settled("t1", 3 * len(samples))
        points = influx.query("SELECT aged_h FROM transformer")
    assert (found["quarantined"], found["aged_h"]) == (0, pytest.approx(expected["aged_h"], rel=1e-9))
    assert [point["time"] for point in points] == list(times)
    assert [point["aged_h"] for point in points] == pytest.approx(expected_rows.fields["aged_h"], rel=1e-9)
    assert points[-1]["aged_h"] == found["aged_h"]
