"""What a rewind deletes, overwrites and leaves. The publisher runs in this process, against a real InfluxDB 1.x."""

import asyncio
import math
import random
from collections import Counter
from unittest import mock

import pytest

from agewatch.ledger.keeper import Ledger
from agewatch.outputs.influxdb import feed
from agewatch.outputs.influxdb.feed import AssetFeed, Parcel
from agewatch.outputs.influxdb.publisher import Publisher
from agewatch.status import destination
from agewatch.store import blocks, cursors, inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading
from agewatch_drivers.times import now_us, to_iso
from agewatch_simulators.servers import open_local
from tests.daemon.test_ledger import STAGED, hourly, random_readings
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, Database, assert_alike, site_of
from tests.influx_proxy import InfluxProxy

SITE = f"[assets.t1]{TRANSFORMER}"
STRICT = SITE + "limits.hot_spot_c.max = 140"
STATOR = '[assets.g1]\nkind = "stator"\nbars = 24\ngroups = { collector = ["top", "out"] }\n'
OURS = "transformer,asset=t1,site=default"


class Output:
    """A store and its InfluxDB. Each `publish` is a start of the daemon that lasts until there is nothing to write."""

    def __init__(self, database, proxy):
        database.query(f'CREATE DATABASE "{database.name}"')
        self.database, self.proxy, self.store = database, proxy, Store(None)
        self.settings = f'database = "{database.name}"'

    def as_version(self, version, more=""):
        self.proxy.version = version
        self.settings = f'org = "o"\nbucket = "{self.database.name}"\ntoken = "secret"\n{more}'

    def publish(self, toml, *batches, feeds=()):
        """Give the publisher its turn after each batch of readings, and return it."""
        site = site_of(f'{toml}\n[influxdb]\nurl = "{self.proxy.url}"\n{self.settings}')
        ledger = Ledger(self.store, site, keep_recent=True)

        async def work(call):
            return call()

        async def run():
            publisher = Publisher(site.influxdb, destination(site), [AssetFeed(ledger), *feeds], self.store, work)
            task = asyncio.create_task(publisher.run())
            for readings in batches or [[]]:
                inbox.append(self.store, Batch(list(readings)), now_us())
                ledger.settle()
                # Twice, since a look that was under way may have missed the batch.
                for _ in range(2):
                    publisher.idle = False
                    while not publisher.idle:
                        assert not task.done(), task.result()
                        publisher.wake.set()
                        await asyncio.sleep(0.001)
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            return publisher

        return asyncio.run(asyncio.wait_for(run(), 60))

    def write(self, line, time_us, policy=""):
        url = f"{self.database.url}/write?db={self.database.name}&rp={policy}"
        open_local(url, f"{line} {time_us}000".encode())

    def points(self, source="transformer"):
        rows = self.database.query(f"SELECT * FROM {source}")
        return [{key: value for key, value in row.items() if value is not None} for row in rows]

    def hours(self, source="transformer"):
        return [(point["time"] - T0) / HOUR for point in self.points(source)]

    @property
    def deletes(self):
        return [text for text in self.proxy.statements if text.startswith("DELETE")] + self.proxy.deletions

    def written(self, measurement=b"transformer"):
        """Count the writes of each point."""
        lines = [line.split() for body in self.proxy.writes for line in body.split(b"\n")]
        return Counter((line[0], int(line[-1])) for line in lines if line[0].startswith(measurement))


@pytest.fixture
def output(influx):
    with InfluxProxy(influx, token="secret") as proxy:
        yield Output(influx, proxy)


@pytest.fixture
def fresh(influx):
    database = Database(influx, influx.name + "-fresh")
    with InfluxProxy(database) as proxy:
        yield Output(database, proxy)


def add_archive(output):
    output.database.query(f'CREATE RETENTION POLICY archive ON "{output.database.name}" DURATION INF REPLICATION 1')


def survey(number, leak_pf=0):
    chance = random.Random(number)
    return [
        Reading("g1", f"bar{bar}.{point}", T0 - (9 - number) * 365 * DAY + bar * MINUTE, chance.gauss(300, 2) + extra)
        for bar in range(1, 25)
        for point, extra in (("top", leak_pf * (bar == 7)), ("out", leak_pf * (bar == 7)))
    ]


def test_a_new_nameplate_or_revision_deletes_nothing(output):
    add_archive(output)
    output.publish(SITE, hourly([110] * 3))
    output.write(f"{OURS} aged_h=7", T0 + HOUR, "archive")
    output.write(f"{OURS} oil_sample=1", T0 + MINUTE)
    output.publish(SITE + 'paper = "kraft"')
    with mock.patch.object(type(site_of(SITE).assets["t1"]), "revision", 99):
        publisher = output.publish(SITE + 'paper = "kraft"')
    assert [point.get("aged_h") for point in output.points()] == pytest.approx([0, None, 4, 8])
    assert (output.hours("archive.transformer"), output.deletes, publisher.notes) == ([1], [], [])


def test_a_sensor_that_is_out_of_range_deletes_nothing(output):
    good, bad = hourly([110] * 4), hourly([850] * 4, "top_oil_c")
    output.publish(SITE, *([reading] for pair in zip(good, bad, strict=True) for reading in pair))
    assert (output.hours(), output.deletes) == ([0, 1, 2, 3], [])


def test_a_new_survey_deletes_nothing_and_old_ones_stay_when_they_are_no_longer_used(output):
    with mock.patch("agewatch.assets.stator.settings._MAX_SURVEYS", 3):
        output.publish(STATOR, *map(survey, range(5)))
    assert (len(output.points("stator")), output.deletes) == (5 * 25, [])


def test_a_wet_bars_forecast_moves_to_the_new_survey_and_only_its_point_is_deleted(output, fresh):
    surveys = [survey(number, 80 * (1 - math.exp(-0.3 * number**0.75))) for number in range(6)]
    site = STATOR + "warning_dmd2 = 100\nfaulty_dmd2 = 5000"
    output.publish(site, [reading for one in surveys[:5] for reading in one])
    assert [point["bar"] for point in output.points("stator") if "p_never" in point] == ["7"]
    output.publish(site, surveys[5])
    fresh.publish(site, [reading for one in surveys for reading in one])
    assert_alike(output.points("stator"), fresh.points("stator"))
    assert ["\"bar\" = '7'" in text for text in output.deletes] == [True]


def test_stale_points_go_and_everything_around_them_stays(output):
    add_archive(output)
    output.publish(SITE, hourly([110, 150, 150, 150, 150, 110]))
    output.write(f"{OURS},phase=a hot_spot_c=1", T0 + HOUR)
    output.write(f"{OURS} hot_spot_c=2", T0 + 3 * HOUR // 2)
    output.write(f"{OURS} hot_spot_c=3", T0 + 5 * HOUR // 2, "archive")
    output.write(f"{OURS},mean=1h hot_spot_c=4", T0 + 4 * HOUR, "archive")
    publisher = output.publish(STRICT)
    assert [point["hot_spot_c"] for point in output.points()] == [110, 1, 2, 110]
    assert [point["hot_spot_c"] for point in output.points("archive.transformer")] == [3, 4]
    assert publisher.notes == []


@pytest.mark.parametrize(
    ("version", "line", "policy"),
    [
        (1, f"{OURS} mean_c=1", "archive"),
        (1, f"{OURS} checked=true", ""),
        (1, f"{OURS} ambient_c=5", ""),
        (2, f"{OURS},phase=a hot_spot_c=1", ""),
    ],
)
def test_a_stale_point_that_cannot_go_alone_stays_and_is_noted_until_it_is_sound(output, version, line, policy):
    add_archive(output)
    if version == 2:
        output.as_version("v2.7.11")
    output.publish(SITE, hourly([110, 150, 110, 150]))
    output.write(line, T0 + HOUR, policy)
    shared = f"/.*/ WHERE time = {T0 + HOUR}000", "archive.transformer"
    before = list(map(output.points, shared))
    output.publish(STRICT)
    assert (list(map(output.points, shared)), set(output.hours())) == (before, {0, 1, 2})
    (note,) = output.publish(STRICT).notes
    assert note.startswith(f"t1: InfluxDB may show outdated points from {to_iso(T0 + HOUR)} to {to_iso(T0 + HOUR)}.")
    assert output.publish(SITE).notes == []


def test_points_past_the_retention_are_never_deleted(output):
    start_us = now_us() - 4 * HOUR - 30 * MINUTE
    output.publish(SITE, hourly([150, 110, 110, 110, 150], start=start_us) + hourly([20], "ambient_c", start=start_us))
    # The old points stay until their shard expires, but InfluxDB would not take them again.
    output.database.query(f'ALTER RETENTION POLICY autogen ON "{output.database.name}" DURATION 2h SHARD DURATION 1h')
    (note,) = output.publish(STRICT).notes
    assert [point["hot_spot_c"] for point in output.points()] == [150, 110, 110, 110]
    assert "past the retention" in note


def test_version_2_deletes_no_point_that_it_refused_to_take_again(output):
    output.as_version("v2.7.11")
    output.publish(SITE, hourly([150, 110, 150]) + hourly([20], "ambient_c"))
    output.proxy.oldest_us = T0 + HOUR
    (note,) = output.publish(STRICT).notes
    assert (output.hours(), "past the retention" in note) == ([0, 1], True)


@pytest.mark.parametrize("status", [403, 500])
def test_a_server_that_cannot_be_read_loses_nothing_and_republish_tidies_later(output, status):
    output.publish(SITE, hourly([110, 150]))
    output.proxy.refuse_queries = status
    (note,) = output.publish(STRICT, hourly([110], start=T0 + 2 * HOUR)).notes
    assert (output.hours(), f"HTTP {status}" in note) == ([0, 1, 2], True)
    output.proxy.refuse_queries = None
    cursors.forget_destination(output.store)
    assert (output.publish(STRICT).notes, output.hours()) == ([], [0, 2])


def test_one_asset_that_cannot_be_read_holds_up_no_other(output):
    second = f"\n[assets.t2]{TRANSFORMER}\nlimits.hot_spot_c.max = "
    output.publish(f"{SITE}{second}200", hourly([110, 150]) + hourly([110, 150], asset="t2"))
    output.proxy.refuse_queries, output.proxy.refused_word = 500, "t2"
    (note,) = output.publish(f"{STRICT}{second}140", hourly([110], start=T0 + 2 * HOUR)).notes
    assert (output.hours("transformer WHERE asset = 't1'"), note.split(":")[0]) == ([0, 2], "t2")


def test_a_block_with_more_points_than_influxdb_answers_with_is_tidied(output):
    values = [110] * 12_000
    values[7] = values[6000] = values[11_990] = 150
    output.database.query(f'ALTER RETENTION POLICY autogen ON "{output.database.name}" SHARD DURATION 520w')
    output.publish(SITE, hourly(values, start=T0 - len(values) * HOUR))
    assert output.publish(STRICT).notes == []
    assert output.database.query("SELECT count(hot_spot_c) FROM transformer")[0]["count"] == 11_997


def test_many_scattered_stale_points_take_few_deletes(output):
    output.publish(SITE, hourly([110, 150] * 100))
    output.write(f"{OURS} oil_sample=1", T0 + 100 * HOUR + HOUR // 2)
    output.publish(STRICT)
    assert (output.hours(), len(output.deletes)) == (sorted([*range(0, 200, 2), 100.5]), 2)


@pytest.mark.parametrize("seed", range(6))
def test_late_readings_and_new_settings_leave_the_points_of_a_fresh_store(output, fresh, seed):
    chance = random.Random(seed)
    if seed % 2:
        output.as_version("v2.7.11")
    readings = random_readings(chance)
    last = STAGED + f"\nlimits.load_a.max = 1000\nnot_before = {to_iso(readings[len(readings) // 4].time_us)}"
    chance.shuffle(readings)
    with mock.patch.multiple(blocks, SEAL_AT=7, BLOCK_READINGS=16), mock.patch.object(feed, "LINES_A_PARCEL", 20):
        output.publish(STAGED, readings[::3], readings[1::3])
        publisher = output.publish(last, [], readings[2::3])
    fresh.publish(last, readings)
    assert_alike(output.points(), fresh.points())
    assert publisher.notes == []


def test_history_past_the_retention_costs_few_requests_where_no_count_is_given(output):
    output.as_version("v2.7.11")
    output.proxy.oldest_us = T0 - 720 * HOUR
    publisher = output.publish(SITE, hourly([110] * 30_000, start=T0 - 30_000 * HOUR))
    assert (output.hours(), publisher.dropped) == (list(range(-720, 0)), 30_000 - 720)
    assert len(output.proxy.writes) < 30


@pytest.fixture
def clock():
    """Lets a test move the time by which rows settle."""
    with mock.patch("agewatch.outputs.influxdb.settling.time") as fake:
        fake.monotonic.return_value = 0
        yield fake.monotonic


def later(clock, seconds, readings=()):
    """A batch that arrives after a pause."""
    clock.return_value += seconds
    yield from readings


def test_version_3_gets_each_live_point_once_and_whole_across_restarts(output, fresh, clock):
    output.as_version("3.9.1")
    load, oil = hourly([900] * 4, "load_a"), hourly([70] * 4, "top_oil_c")
    # The oil's sender lags, once by more than a sample.
    first_run = [load[0]], [oil[0]], [load[1]], [load[2]], [oil[1]], [oil[2]], [load[3]]
    output.publish(SITE, *(later(clock, 12, batch) for batch in first_run))
    assert output.hours() == [0]
    publisher = output.publish(SITE, later(clock, 600), later(clock, 5, [oil[3]]), later(clock, 31))
    fresh.publish(SITE, load + oil)
    assert_alike(output.points(), fresh.points())
    assert set(output.written().values()) == {1}
    assert [note[:10] for note in publisher.notes] == ["InfluxDB 3"]


def test_version_3_gets_only_the_new_survey(output):
    output.as_version("3.9.1", 'settle = "0s"')
    output.publish(STATOR, survey(0))
    assert len(output.publish(STATOR, survey(1)).notes) == 1
    assert list(output.written(b"stator").values()) == [1] * 2 * 25


@pytest.mark.parametrize(("version", "setting"), [("3.9.1", ""), ("", "version = 3")])
def test_version_3_is_asked_for_no_delete_and_the_status_names_what_was_written_twice(output, version, setting):
    output.as_version(version, f'settle = "0s"\n{setting}')
    output.publish(SITE, hourly([110] * 4), hourly([120], start=T0 + 3 * HOUR // 2))
    cursors.forget_destination(output.store)
    _, note = output.publish(SITE).notes
    assert f"from {to_iso(T0 + 3 * HOUR // 2)} to {to_iso(T0 + 3 * HOUR)}. InfluxDB 3 cannot" in note
    output.publish(SITE + "limits.hot_spot_c.max = 115")
    assert output.deletes == []


def test_version_3_gets_a_new_rating_of_the_same_instant_as_a_later_point(output):
    output.as_version("3.9.1")
    for loads in ([1.1, 1.2], [1.3]):
        waiting = [b"rating,asset=t\\ 1 load_2h_pu=%a %d000" % (load, T0) for load in loads]
        ratings = mock.Mock(
            take=lambda lines=waiting: Parcel(list(lines), lines.clear, restates=True) if lines else None
        )
        output.publish(SITE, feeds=[ratings])
    assert [point["load_2h_pu"] for point in output.points("rating")] == [1.2, 1.3]
