"""The one rule, for an asset whose readings are given: their order, batches and restarts change nothing."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import Progress, advance, decode_progress, encode_progress, report
from agewatch.outputs.influxdb.feed import AssetFeed
from agewatch.status import site_status
from agewatch.store import blocks
from agewatch.store.database import Store
from agewatch_drivers.readings import Reading, Series
from tests.daemon.test_ledger import deliver, drain
from tests.harness import DAY, HOUR, assert_alike, fold, site_of


def assert_any_batches(model, channels, chance):
    """Fold in pieces, through a saved state, and return the report."""
    expected, (rows,) = fold(model, **channels)
    progress, parts = Progress(model.state_type()), []
    cuts = sorted(chance.sample(rows.times.tolist(), chance.choice([3, min(len(rows.times), 150)])))
    for span in zip([0, *cuts], [*cuts, rows.times[-1] + 1], strict=True):
        block = {name: Series.of(*c).take(slice(*c[0].searchsorted(span))) for name, c in channels.items()}
        if block := {name: series for name, series in block.items() if len(series.times)}:
            progress, more, _ = advance(model, progress, block)
            progress, parts = decode_progress(model, memoryview(encode_progress(progress))), parts + more
    assert_alike(report(model, progress), expected)
    for field in rows.fields.keys() - channels.keys():
        found = np.concatenate([part.fields[field] for part in parts])
        if found.dtype == object:
            assert found.tolist() == rows.fields[field].tolist(), field
        else:
            np.testing.assert_allclose(found, rows.fields[field], rtol=1e-9, atol=1e-6, err_msg=field)
    return expected


def assert_any_order(table, channels, chance):
    """Deliver late and twice to a store that is reopened each time, and return the status."""
    site, points, expected_points = site_of(f"[assets.a]\n{table}"), {}, {}

    def results(store, readings, into):
        deliver(store, readings)
        (ledger := Ledger(store, site)).settle()
        drain(AssetFeed(ledger), into)
        return site_status(store, site, None, wait=False)["assets"]["a"]

    readings = [Reading("a", name, int(t), float(v)) for name, c in channels.items() for t, v in zip(*c, strict=True)]
    expected = results(Store(None), readings, expected_points)
    arriving, lateness = readings + chance.choices(readings, k=50), chance.choice([3 * HOUR, 3 * DAY])
    arriving.sort(key=lambda reading: reading.time_us + chance.uniform(0, lateness))
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(blocks, SEAL_AT=30, BLOCK_READINGS=64):
        while arriving:
            with Store(Path(folder)) as store:
                size = chance.choice([1, 30, 200])
                found, arriving = results(store, arriving[:size], points), arriving[size:]
    assert_alike(found, expected)
    assert_alike(points, expected_points)
    return found
