"""Reports: the period's figures against separate calculations, and users' text in both formats."""

import json
import math
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from agewatch.ledger import filing, history
from agewatch.ledger.keeper import Ledger
from agewatch.reporting import contents, write_report
from agewatch.store.database import Store
from agewatch_drivers.readings import Series
from agewatch_drivers.times import to_iso
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, Rig, site_of

CABLE = 'kind = "cable"\nactivation_energy_kj_mol = 94.39\nreference_c = 30\nlife_years = 30\ncross_checks = false\n'
UNCHECKED = f"{TRANSFORMER}cross_checks = false\n"
HOSTILE = ["=1+1", "@SUM(A1)", "<script>alert(1)</script>", "<r><t>x</r>", "a\x01b\u202ec", "{=A1}", "http://x.example"]


def stored(toml, **readings):
    site, store = site_of(toml), Store(None)
    for name, channels in readings.items():
        series = {channel: Series.of(*columns) for channel, columns in channels.items()}
        filing.file_series(store, site, name, series, [], source="")
    Ledger(store, site).settle()
    return store, site


def chapter(store, site, since_us, until_us, name="a"):
    found = contents.gather(store, site, since_us, until_us, None).chapters[name]
    assert found.problem is None
    return found


def steady(value, days, step_us=HOUR):
    times = np.arange(T0, T0 + days * DAY + 1, step_us)
    return times, np.full(len(times), float(value))


def sheets(path):
    found = {}
    for sheet in openpyxl.load_workbook(path):
        headings, *rows = sheet.values
        found[sheet.title] = [dict(zip(headings, row, strict=True)) for row in rows]
    return found


def test_life_used_is_the_integral_over_any_period(monkeypatch):
    monkeypatch.setattr(contents, "FINE_UP_TO", 0)
    chance = np.random.default_rng(1)
    times = T0 + np.cumsum(chance.choice([5, 10, 15, 600], 26_000, p=[0.4, 0.3, 0.298, 0.002])) * MINUTE
    celsius = chance.uniform(40, 44, len(times))
    store, site = stored(f"[assets.a]\n{CABLE}", a={"temperature_c": (times, celsius)})
    rates = np.exp(94_390 / 8.314462618 * (1 / 303.15 - 1 / (celsius[:-1] + 273.15)))
    held_until = np.minimum(times[1:], times[:-1] + 2 * HOUR)
    in_gap_us = times[np.diff(times).argmax()] + HOUR
    spans = np.sort(chance.integers(T0, times[-1], (3, 2))).tolist()
    for span in [*spans, (T0 + 31 * DAY, T0 + 59 * DAY), (T0 - DAY, int(in_gap_us)), (int(in_gap_us), T0 + 900 * DAY)]:
        hours = (held_until.clip(*span) - times[:-1].clip(*span)) / HOUR
        found = chapter(store, site, *span)
        assert found.observed_h == pytest.approx(hours.sum())
        # The gas constant may be rounded otherwise.
        assert found.used.aged_h == pytest.approx(hours @ rates, rel=1e-4)
        assert found.used.life_pct == pytest.approx(100 * (hours @ rates) / (30 * 8766), rel=1e-3)


def test_whole_months_of_a_fleet_are_not_folded_again(monkeypatch):
    monkeypatch.setattr(contents, "FINE_UP_TO", 0)
    toml = f'[daemon]\ntimezone = "Asia/Seoul"\n[assets.a]\n{UNCHECKED}'
    store, site = stored(toml, a={"hot_spot_c": steady(110, 300, 15 * MINUTE)})
    monkeypatch.setattr(history, "replay", None)
    found = chapter(store, site, T0 + 31 * DAY - 9 * HOUR, T0 + 59 * DAY - 9 * HOUR)
    # Upgraded paper ages an hour an hour at 110 °C.
    assert (found.used.aged_h, found.coverage_pct) == pytest.approx((28 * 24, 100))


def test_a_new_unit_has_its_own_account():
    toml = f"[assets.a]\n{UNCHECKED}[[assets.a.changes]]\nsince = 2026-01-11\nnew_unit = true\n"
    found = chapter(*stored(toml, a={"hot_spot_c": steady(110, 30)}), T0 + 5 * DAY, T0 + 18 * DAY)
    assert [one.aged_h for one in found.ageing] == pytest.approx([5 * 24, 8 * 24])
    assert (found.used.aged_h, found.observed_h) == pytest.approx((13 * 24, 13 * 24))


def test_hours_are_restated_at_a_new_reference():
    toml = f"[assets.a]\n{CABLE}[[assets.a.changes]]\nsince = 2026-01-11\nreference_c = 40\nlife_years = 10\n"
    found = chapter(*stored(toml, a={"temperature_c": steady(30, 30)}), T0 + 5 * DAY, T0 + 15 * DAY)
    at_30_c = math.exp(94_390 / 8.314462618 * (1 / 313.15 - 1 / 303.15))
    assert found.used.aged_h == pytest.approx(120 * 10 / 30 + 120 * at_30_c, rel=1e-4)


def test_an_overhaul_takes_no_life_back(tmp_path):
    gear = 'kind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200\n'
    rig = Rig(tmp_path).configure(f"[assets.a]\n{gear}cross_checks = false\n")
    rig.import_text("time,seal_c\n" + "".join(f"{to_iso(int(time))},20\n" for time in steady(20, 10)[0]), "a")
    assert rig.cli("logbook", "event", "a", "overhaul", "--at", "2026-01-06T00:00:01Z").code == 0
    assert rig.cli("report", "-o", tmp_path / "r.xlsx").code == 0
    (row,) = sheets(tmp_path / "r.xlsx")["Life used"]
    assert (row["Part"], row["Aged (h)"]) == ("seal", pytest.approx(240, abs=0.001))


def test_imported_heat_needs_attention_and_no_data_is_not_calm(tmp_path):
    times, celsius = steady(80, 40)
    celsius[100:104] = 125, 145, 145, 125
    store, site = stored(f"[assets.a]\n{UNCHECKED}[assets.b]\n{CABLE}", a={"hot_spot_c": (times, celsius)})
    pages = []
    for first_day in (0, 20, 100):
        write_report(store, site, tmp_path / "r.html", T0 + first_day * DAY, T0 + (first_day + 10) * DAY)
        pages.append((tmp_path / "r.html").read_text(encoding="utf-8"))
    hot, cool, empty = pages
    assert "Hot spot reached 145.0 °C (critical at 140)." in hot.partition("The fleet")[0]
    assert "No alarm was raised at the time." in hot
    assert "Hot spot reached" not in cool
    assert "No readings in the period" in cool
    assert "no reading went beyond" not in empty
    assert chapter(store, site, T0 + 100 * DAY, T0 + 110 * DAY).used is None


def test_an_asset_opens_with_its_forecast_and_a_worn_one_needs_attention(tmp_path):
    toml = f"[assets.new]\n{UNCHECKED}commissioned = 2026-01-01\n[assets.a]\n{UNCHECKED}initial_aged_h = 170000\n"
    store, site = stored(toml, new={"hot_spot_c": steady(80, 20)}, a={"hot_spot_c": steady(100, 20)})
    write_report(store, site, tmp_path / "r.html")
    summary, worn, _ = (tmp_path / "r.html").read_text(encoding="utf-8").split('id="asset-')
    assert summary.count("Its remaining life is") == 1
    assert worn.startswith('a"')
    assert worn.index("Paper life left, forecast") < worn.index("Forecast of life used") < worn.index("Data coverage")
    assert chapter(store, site, None, None).level == "warning"


def test_an_asset_that_fails_costs_only_its_own_chapter(tmp_path, monkeypatch):
    readings = {"a": {"hot_spot_c": steady(110, 2)}, "b": {"temperature_c": steady(30, 2)}}
    store, site = stored(f"[assets.a]\n{UNCHECKED}[assets.b]\n{CABLE}", **readings)
    monkeypatch.setattr(site.assets["b"], "tables", lambda _: 1 / 0)
    write_report(store, site, tmp_path / "r.html")
    write_report(store, site, tmp_path / "r.xlsx")
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "ZeroDivisionError" in html.partition("The fleet")[0]
    assert "aged 48.00 h" in html
    assert [row["Asset"] for row in sheets(tmp_path / "r.xlsx")["Fleet"] if row["Problem"]] == ["b"]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    names = [json.dumps(name) for name in HOSTILE]
    toml = "".join(f"[assets.t{at}]{UNCHECKED}name = {name}\ngroup = {name}\n" for at, name in enumerate(names))
    secret = '[influxdb]\nurl = "http://127.0.0.1:9"\norg = "o"\nbucket = "b"\ntoken = "sesame"\n'
    rig = Rig(tmp_path_factory.mktemp("site")).configure(f'[daemon]\ntimezone = "Asia/Seoul"\n{toml}{secret}')
    rig.import_text("time,hot_spot_c\n" + "".join(f"{to_iso(int(time))},110\n" for time in steady(0, 40)[0]), "t0")
    for text in HOSTILE:
        assert rig.cli("logbook", "note", "t0", text, "--at", "2026-01-05").code == 0
    return rig


def test_the_workbook_has_numbers_and_dates_and_no_formula(rig):
    assert rig.cli("report", "--month", "2026-01", "-o", rig.folder / "r.xlsx").code == 0
    book = sheets(rig.folder / "r.xlsx")
    first = book["Fleet"][0]
    # January in Seoul begins nine hours before the readings.
    assert (first["Asset"], first["Aged in the period (h)"]) == ("t0", pytest.approx(31 * 24 - 9))
    assert first["As of"] == datetime.fromisoformat("2026-02-10T09:00")
    expected = {*HOSTILE} - {HOSTILE[3], HOSTILE[4]} | {f" {HOSTILE[3]}", "a�b�c"}
    assert {row["Name"] for row in book["Fleet"]} == expected == {row["Note"] for row in book["Logbook"]} - {None}
    assert (book["Groups"][-1]["Assets"], book["Groups"][-1]["Life used not known"]) == (7, 6)
    with zipfile.ZipFile(rig.folder / "r.xlsx") as file:
        xml = b"".join(map(file.read, file.namelist()))
    assert not [mark for mark in (b"<f>", b"<f ", b"<hyperlink", b"sesame") if mark in xml]


def test_the_document_keeps_text_as_text_and_loads_nothing(rig):
    assert rig.cli("report", "--year", "2026", "-o", rig.folder / "r.html").code == 0
    html = (rig.folder / "r.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in html
    unwanted = "<script", "<link", "src=", "url(", 'href="http', 'href="./', "\x01", "\u202e", "sesame"
    assert not [mark for mark in unwanted if mark in html]


def test_a_group_can_be_chosen(rig):
    assert rig.cli("report", "--group", "=1+1", "--asset", "t2", "-o", rig.folder / "r.xlsx").code == 0
    assert [row["Asset"] for row in sheets(rig.folder / "r.xlsx")["Fleet"]] == ["t0", "t2"]
    assert list(rig.cli("status", "--group", "=1+1", "--json").json()["assets"]) == ["t0"]
    assert "t1" not in rig.cli("status", "--group", "=1+1").out.split()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("-o r.pdf", "End it in .html or .xlsx"),
        ("-o nowhere/r.html", "no folder nowhere"),
        ("--month 2026-13", "Write it as 2026-01"),
        ("--month 2026-01 --year 2026", "Use one of them"),
        ("--since 2026", "use --year"),
        ("--since 2026-02-01 --until 2026-01-01", "is empty"),
        ("--group north", "has no group north"),
        ("--asset t9", "has no asset t9"),
    ],
)
def test_bad_input_is_refused(rig, options, said):
    result = rig.cli("report", *options.split())
    assert (result.code, said in result.err) == (2, True), result.err
