"""Small blocks are joined, and a fleet's histories are shared out. Neither may change a result."""

from unittest import mock

import numpy as np
import pytest

from agewatch.ledger import filing, sharing
from agewatch.ledger.history import history
from agewatch.ledger.keeper import Ledger
from agewatch.site.loading import load_site
from agewatch.status import site_status
from agewatch.store import backup, blocks
from agewatch.store.database import Store
from agewatch_drivers.readings import Reading, Series
from tests.daemon.test_ledger import SITE, deliver, settled
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, assert_alike, site_of

TIMES = T0 - MINUTE * np.arange(30_000)[::-1]
HOT_SPOT = np.round(100 + 10 * np.sin(np.arange(len(TIMES)) / 200), 1)


def filed(store, part=slice(None), name="t1", site=None):
    series = Series.of(TIMES[part], HOT_SPOT[part])
    filing.file_series(store, site or site_of(SITE), name, {"hot_spot_c": series}, [], source="")
    return store


def count(store, table):
    return store.sql.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.fixture
def came_live():
    store = Store(None)
    ledger = Ledger(store, site_of(SITE))
    for start in range(0, len(TIMES), 400):
        filed(store, slice(start, start + 400))
        ledger.settle()
    return store


def test_readings_that_came_live_end_up_in_large_blocks_with_the_same_results(came_live):
    sizes = [blocks.size(stored.block) for stored in blocks.blocks_from(came_live, 1)]
    assert sum(sizes) == len(TIMES)
    assert sum(size > blocks.BLOCK_READINGS / 2 for size in sizes) == 2
    assert max(sizes[-3:]) < 2 * blocks.SEAL_AT
    assert count(came_live, "checkpoints") == len(sizes) - 1 < 12
    backup.verify(came_live)
    assert_alike(settled(came_live), settled(filed(Store(None))))


def test_a_joined_block_is_drawn_from_its_outline_and_takes_a_late_reading(came_live):
    model = site_of(SITE).assets["t1"]
    with mock.patch.object(model, "fold", wraps=model.fold) as folding:
        trace = history(came_live, "t1", model, T0 - 400 * DAY, T0).traces["hot_spot_c"]
    assert (trace.low.min(), trace.high.max(), trace.joined[1:].all()) == (90, 110, True)
    assert sum(len(call.args[1]["hot_spot_c"].times) for call in folding.call_args_list) < blocks.SEAL_AT

    at_once, late = filed(Store(None)), [Reading("t1", "hot_spot_c", int(TIMES[5000]) + MINUTE // 2, 118.0)]
    for store in (came_live, at_once):
        deliver(store, late)
    assert_alike(settled(came_live), settled(at_once))


def test_a_fold_that_began_before_a_join_is_not_saved(tmp_path):
    site = site_of(SITE)
    with Store(tmp_path) as store, Store(tmp_path) as other:
        slow = Ledger(other, site)
        slow.adopt()
        for start in range(0, 8000, 800):
            filed(store, slice(start, start + 800))
        save = other.writing

        def overtaken(**options):
            Ledger(store, site).settle()
            return save(**options)

        with mock.patch.object(other, "writing", overtaken):
            assert not slow.fold({"t1"}).changed
        assert count(store, "checkpoints") == count(store, "blocks") - 1 < 5


@pytest.mark.parametrize("site_file_changes", [False, True])
def test_other_processes_fold_their_share_and_what_they_leave_is_done_here(rig, site_file_changes):
    toml = "".join(f"[assets.t{number}]{TRANSFORMER}" for number in range(4))
    site = load_site(rig.configure(toml).config)
    if site_file_changes:
        rig.configure(toml.replace("loss_ratio = 6", "loss_ratio = 7"))
    expected = settled(filed(Store(None), slice(6000)))["aged_h"]
    with (
        Store(site.daemon.data_dir) as store,
        mock.patch.object(sharing, "_HOURS_A_PROCESS", 6000 * MINUTE // HOUR),
        mock.patch("os.sched_getaffinity", return_value={0, 1}),
        mock.patch.object(Ledger, "_fold", autospec=True, side_effect=Ledger._fold) as folding,
    ):
        for name in site.assets:
            filed(store, slice(6000), name, site)
        Ledger(store, site).settle()
        assets = site_status(store, site, None, wait=False)["assets"]
    assert [asset["aged_h"] for asset in assets.values()] == [expected] * 4
    assert len({call.args[1].asset.name for call in folding.call_args_list}) == (4 if site_file_changes else 2)
