"""Assets from a spreadsheet, and one export of them all."""

import signal
from datetime import UTC, date, datetime

import openpyxl
import pytest

from agewatch.site.loading import load_site
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import to_iso
from tests.harness import HOUR, T0, TRANSFORMER, model_of

FLEET = f'[fleet]\nfile = "units.csv"\n[fleet.defaults]{TRANSFORMER}'
UNITS = "id,name,kind,material\nt1,,,\nt10,North 2,,\nc1,,cable,neoprene\nt3,,,\n"


def with_sheet(rig, text, toml=FLEET, encoding="utf-8"):
    (rig.folder / "units.csv").write_text(text, encoding=encoding)
    return rig.configure(toml)


def test_a_workbooks_row_is_the_table_that_it_stands_for(rig):
    book = openpyxl.Workbook()
    for row in [
        ["Our units"],
        [],
        [
            "Asset ID",
            "Substation",
            "Rated current (A)",
            "Commissioned",
            "Limits.Top oil C.Max",
            "Cross checks",
            "Notes",
        ],
        [101, 7, 1250.125, date(1998, 6, 30), 130, False, "leaks a little"],
        [],
        [102],
    ]:
        book.active.append(row)
    book.save(rig.folder / "units.xlsx")
    toml = FLEET.replace('csv"', 'xlsx"\ncolumns.group = "Substation"') + "[assets.101]\nlimits.top_oil_c.min = -5"
    assets = load_site(rig.configure(toml).config).assets
    written = "commissioned = 1998-06-30\nlimits.top_oil_c = {min = -5, max = 130}\ncross_checks = false\ngroup = '7'"
    assert assets["101"].settings == model_of(TRANSFORMER.replace("1000", "1250.125") + written).settings
    assert assets["102"].settings == model_of(TRANSFORMER).settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_european_csv_is_read_and_read_again_when_it_changes(rig, encoding):
    for mva, day in ("31,5", "30.06.1998"), ("40", "30-Jun-1998"):
        text = f"ID;Group;Rated MVA;commissioned;stages.0.rated_mva\nt1;Süd;{mva};{day};20\n;;;;\n"
        settings = load_site(with_sheet(rig, text, encoding=encoding).config).assets["t1"].settings
        assert (settings.group, settings.rated_mva) == ("Süd", float(mva.replace(",", ".")))
        assert (settings.commissioned, settings.stages[0].rated_mva) == (datetime(1998, 6, 30, tzinfo=UTC), 20)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("id,Rated MVA\nt1,60\nt2,-4", r'units.csv: row 3, column "Rated MVA": rated_mva must be greater than 0'),
        ("id,rated_mva\nt1,60 MVA", r'row 2, column "rated_mva": "60 MVA" is not a number'),
        ("id,rated_mv\nt1,60", r'row 2, column "rated_mv": t1 has no such setting. Did you mean rated_mva'),
        ("id,group\nt1,a\nT1,b", r'row 3, column "id": T1 is also the id of row 2'),
        ("id,group\nt1,a\n,b", r'row 3, column "id": the id is missing'),
        ("id,rated_mva\nt1,60\nTotal,60", r'row 3, column "id": "Total" looks like a row of sums'),
        ("id,kind\nt1,trafo", r'row 2, column "kind": kind cannot be'),
        ("id,kind\ng1,stator", r"fleet.defaults.\w+ is not a setting of any row"),
        ("id,kind\nt1,\ns1,switchgear", r"row 3 \(s1\): \w+ is missing"),
        ("id,commissioned\nt1,03/04/1990", "Set fleet.date_order"),
        ("id,commissioned\nt1,1990", "is not a whole date"),
        ("id,ambient_from\nt1,t9", r'row 2, column "ambient_from": ambient_from names t9, which is not an asset'),
        ("group,rated_mva\na,60", "has no column of ids"),
    ],
)
def test_a_fault_in_the_sheet_is_named_by_row_and_column(rig, text, said):
    with pytest.raises(InputError, match=said):
        load_site(with_sheet(rig, text).config)


def test_a_fault_in_the_site_file_is_not_blamed_on_the_sheet(rig):
    for toml, key in ("rated_mva = -1", "fleet.defaults.rated_mva"), ("[assets.t1]\npaper = 3", "assets.t1.paper"):
        with pytest.raises(InputError, match=f"site.toml: {key} must"):
            load_site(with_sheet(rig, "id,paper\nt1,kraft", FLEET + toml).config)


def export(layout):
    """Return 500 hours in which t1 and c1 age an hour an hour, t10 is cooler, and t99 is no asset."""
    times = [to_iso(T0 + hour * HOUR) for hour in range(501)]
    values = {"t1": ("hot_spot_c", 110), "t10": ("hot_spot_c", 80), "c1": ("temperature_c", 30), "t99": ("load_a", 5)}
    if layout == "long":
        rows = [f"{time},T1,110,,x\n{time},North 2,80,,x\n{time},c1,,30,x\n{time},t99,5,,x" for time in times]
        return "\n".join(["time,Unit,hot_spot_c,temperature_c,spare", *rows, ""])
    if layout == "tags":
        rows = [f"{asset}.{name},{time},{value},x" for asset, (name, value) in values.items() for time in times]
        return "\n".join(["tag,time,value,spare", *rows, ""])
    headings = [layout.format(asset=asset, ASSET=asset.upper(), name=name) for asset, (name, _) in values.items()]
    return "\n".join([",".join(["time", *headings, "spare"]), *(f"{time},110,80,30,5,x" for time in times), ""])


def import_all(rig, text, *options):
    (rig.folder / "all.csv").write_text(text)
    return rig.cli("import", rig.folder / "all.csv", "--all", *options)


def readings(rig):
    return [asset["readings"] for asset in rig.status()["assets"].values()]


@pytest.mark.parametrize(
    "layout", ["long", "tags", "{asset}.{name}", "{ASSET} {name}", "{asset}/{name}", "{name}_{asset}"]
)
def test_each_asset_gets_its_own_readings_and_the_rest_is_listed(rig, layout):
    summary = import_all(with_sheet(rig, UNITS), export(layout), "--json").json()
    assets = rig.status()["assets"]
    assert [assets["t1"]["aged_h"], assets["c1"]["aged_h"]] == pytest.approx([500, 500])
    assert (assets["t10"]["hot_spot_c"], summary["stored"], summary["not_in_file"]) == (80, 1503, ["t3"])
    assert (list(map(str.lower, summary["unknown_assets"])), summary["not_read"][-1]) == (["t99"], "spare")


def test_one_undo_takes_back_every_asset_and_another_puts_them_in_force(rig):
    said = import_all(with_sheet(rig, UNITS), export("long"), "--dry-run").out
    assert "not stored: t99." in said
    assert not (rig.folder / "data").exists()
    entry = import_all(rig, export("long"), "--json").json()["entry"]
    assert rig.cli("logbook", "undo", entry, "--dry-run").code == 0
    assert readings(rig) == [501, 501, 501, 0]
    undoing = rig.cli("logbook", "undo", entry, "--json").json()["entry"]
    assert readings(rig) == [0, 0, 0, 0]
    assert rig.cli("logbook", "undo", undoing).code == 0
    assert readings(rig) == [501, 501, 501, 0]


def test_a_running_daemon_takes_up_a_changed_sheet_and_an_export(rig):
    with_sheet(rig, "id,ambient_from\nt1,\n").start()
    with_sheet(rig, "id,ambient_from\nt1,\nt2,t1\n")
    text = "time,t1.ambient_c,t2.load_a\n2026-01-01T00:00Z,30,1000\n2026-01-01T01:00Z,30,1000\n"
    assert "Reload it" in import_all(rig, text).err
    rig.process.send_signal(signal.SIGHUP)
    rig.wait(lambda status: "t2" in status["assets"])
    assert import_all(rig, text).code == 0
    # At rated load the hot spot is the ambient, the oil's rise and the gradient.
    assert rig.settled("t2", 4)["hot_spot_c"] == pytest.approx(30 + 52 + 26)


def test_a_laboratorys_sheet_may_hold_the_whole_fleet(rig):
    text = "date,transformer,H2 (ppm),methane\n2026-01-13,t1,20,5\n2026-01-14,t3,30,6\n"
    assets = import_all(with_sheet(rig, UNITS), text, "--lab", "--map=ch4_ppm=methane", "--json").json()["assets"]
    assert {name: one["mean"] for name, one in assets["t3"]["channels"].items()} == {"lab_h2_ppm": 30, "lab_ch4_ppm": 6}


def test_maps_units_and_a_common_ambient_apply_to_each_asset(rig):
    text = "time,t1 OIL,t10 OIL,t3 tap,ambient_c,load_a\n2026-01-01T00:00Z,140,122,3,68,5\n"
    summary = import_all(with_sheet(rig, UNITS), text, "--map=top_oil_c=OIL", "--unit=top_oil_c=F", "--json").json()
    means = {asset: {c: f["mean"] for c, f in one["channels"].items()} for asset, one in summary["assets"].items()}
    assert means["t1"] == pytest.approx({"top_oil_c": 60, "ambient_c": 68})
    assert (means["t10"]["top_oil_c"], summary["not_read"]) == (pytest.approx(50), ["t3 tap", "load_a"])


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("time,asset,load_a\n2026-01-13,t1,5\n03/04/2026,t10,5\n", [], "(For t10.)"),
        ("time,asset,load_a\n2026-01-13,x,5\n", [], "names no asset of the site"),
        ("time,from,to,load_a\n2026-01-13,t1,t3,5\n", [], "Pass --asset-column"),
        ("time,t1.load_a,t1.oil\n2026-01-13,500,60\n", ["--map=top_oil_c=Öl"], "no column is read as top_oil_c"),
        ("time,t1.load_a\n2026-01-13,500\n", ["--unit=F"], "is a unit of none"),
    ],
)
def test_an_unclear_export_stores_nothing(rig, text, options, said):
    refused = import_all(with_sheet(rig, UNITS), text, *options)
    assert (refused.code, said in refused.err, readings(rig)) == (2, True, [0, 0, 0, 0]), refused


def test_a_group_spelt_in_two_ways_is_refused(rig):
    with pytest.raises(InputError, match="row 3, column \"group\": group is 'songpa', but 'Songpa' for t1"):
        load_site(with_sheet(rig, "id,group\nt1,Songpa\nt2,songpa\n").config)


@pytest.mark.parametrize("options", [[], ["--dry-run"]])
def test_an_export_names_the_assets_in_doubt(rig, options):
    # The hot spot of t3 is far below its oil.
    rows = [f"{to_iso(T0 + h * HOUR)},{70 + h % 5},{90 + h % 5},{70 + h % 5},{30 + h % 5}" for h in range(72)]
    text = "\n".join(["time,t1.top_oil_c,t1.hot_spot_c,t3.top_oil_c,t3.hot_spot_c", *rows, ""])
    assert "says why): t3." in import_all(with_sheet(rig, UNITS), text, *options).out


def test_a_name_may_be_the_path_before_a_tags_channel(rig):
    text = "time,tag,value\n2026-01-13,East.T1.load_a,500\n2026-01-13,West.T1.load_a,600\n"
    summary = import_all(with_sheet(rig, "id,name\nt1,East.T1\n"), text, "--json").json()
    assert (summary["assets"]["t1"]["channels"]["load_a"]["mean"], summary["unknown_assets"]) == (500, {"West.T1": 1})
