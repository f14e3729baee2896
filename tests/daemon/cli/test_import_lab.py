"""Laboratory sheets and gas monitors' files, through the commands."""

import csv
import io

import pytest

from tests.harness import Rig, shared_data

SHEET = """Sample date,Oil temp (°C),Hydrogen (H2),Methane,C2H6 (ppm),Ethylene µL/L,Acetylene,CO,CO2/CO,Moisture (%RS),\
Water content (mg/kg),Acid number (mg KOH/g),BDV (kV),2FAL (ppb)
2024-03-01,45,12,n.d.,ND,<1,< 0.5,-,8,4,9,<0.01,>70,N.D.
2025-03-01,51,120,554,199,839,9,300,7,5,12,0.2,-,500
"""


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as made:
        yield made.configure('[assets.t1]\nkind = "transformer"\n')


def alarms(status):
    return {alarm["name"]: alarm["level"] for alarm in status["alarms"]}


def test_a_sheet_is_read_as_laboratories_write_it_and_shows_everywhere(rig):
    summary = rig.import_text(SHEET, "t1", "--lab", "--json").json()
    assert (summary["stored"], summary["set_aside"]) == (18, 0)
    assert summary["not_read"] == ["Oil temp (°C)", "CO2/CO", "Moisture (%RS)"]
    status = rig.cli("status", "--json").json()
    gas, oil = (status["assets"]["t1"][key] for key in ("gas", "oil"))
    assert (gas["status"], gas["family"], gas["iec"], gas["monitor"]) == (3, "thermal", "T3", None)
    assert gas["laboratory"]["previous_ppm"] == {"h2": 12, "ch4": 0, "c2h6": 0, "c2h4": 0, "c2h2": 0}
    assert (oil["furan_ppm"], round(oil["furan_dp"])) == (0.5, 517)
    assert oil["results"]["lab_breakdown_kv"] == {"time": "2024-03-01T00:00:00Z", "value": 70}
    assert alarms(status) == {"gas_level": "critical", "gas_rise": "warning", "oil_acidity": "warning"}
    assert {alarm["since"] for alarm in status["alarms"]} == {"2025-03-01T00:00:00Z"}
    text = rig.cli("status").out
    assert "Gas status: 3" in text
    assert "ethylene is 839 ppm" in text
    rows = list(csv.DictReader(io.StringIO(rig.cli("export", "t1", "--results").out)))
    assert [row["gas_status"] for row in rows if row["aspect"] == "gas"] == ["1.0", "3.0"]
    rig.cli("logbook", "undo", summary["entry"])
    assert alarms(rig.cli("status", "--json").json()) == {}


def test_a_map_may_name_the_monitors_channel_and_furan_needs_a_unit_where_it_is_large(rig):
    text = "date,Gas A,2-FAL\n2025-01-01,300,40\n"
    refused = rig.import_text(text, "t1", "--lab")
    assert (refused.code, "--unit lab_furan_ppm=ppb" in refused.err) == (2, True)
    options = "--lab", "--map", "h2_ppm=Gas A", "--unit", "lab_furan_ppm=ppb", "--json"
    channels = rig.import_text(text, "t1", *options).json()["channels"]
    assert {name: found["max"] for name, found in channels.items()} == {"lab_h2_ppm": 300, "lab_furan_ppm": 0.04}


BY_COLUMN = """Report 1234
Serial,,,t1,t1
Report date,,,2025-03-20,2024-03-20
Parameter,Unit,Limit,2025-03-14,2024-03-12
Dissolved gas
Hydrogen (H2),,100,120*,20
Acetylene,ppb,1000,9000 H,<500
Oxygen,%,,1.2,1.1
Nitrogen,vol %,,6.5,6.4
Water,% sat,,4,5
"""
BY_ROW = """Serial;Sampled;Report date;H2;C2H2 (ppb);O2 (%);N2 (vol %)
t1;14.03.2025;20.03.2025;120 (!);9000;1,2;6,5
t1;12.03.2024;20.03.2024;20;ND;1,1;6,4
"""


@pytest.mark.parametrize("text", [BY_COLUMN, BY_ROW], ids=["columns", "rows"])
@pytest.mark.parametrize("whose", [("--asset", "t1"), ("--all",)])
def test_samples_in_columns_or_rows_with_flags_and_air_in_per_cent(rig, text, whose):
    (file := rig.folder / "sheet.csv").write_text(text)
    assert rig.cli("import", file, "--lab", *whose).code == 0
    found = rig.cli("status", "--json").json()["assets"]["t1"]
    assert found["gas"]["laboratory"]["history"] == [
        {"time": "2024-03-12T00:00:00Z", "ppm": pytest.approx({"h2": 20, "c2h2": 0, "o2": 11000, "n2": 64000})},
        {"time": "2025-03-14T00:00:00Z", "ppm": pytest.approx({"h2": 120, "c2h2": 9, "o2": 12000, "n2": 65000})},
    ]
    assert (found["gas"]["laboratory"]["sealed"], found["oil"]) == (True, None)


@pytest.mark.parametrize(("heading", "own", "other"), [("Serial no", "4711", "4712"), ("Compartment", "Main", "OLTC")])
def test_samples_of_other_oil_are_not_taken_for_the_units(rig, heading, own, other):
    text = f"{heading},Date,H2,C2H2\n{own},2024-03-14,10,0\n{other},2024-03-15,3000,4500\n"
    assert "--rows-of" in rig.import_text(text, "t1", "--lab").err
    assert rig.import_text(text, "t1", "--lab", "--rows-of", own).code == 0
    assert rig.cli("status", "--json").json()["assets"]["t1"]["gas"]["status"] == 1


def test_a_real_monitors_file_imports_unaided(rig):
    summary = rig.cli("import", shared_data("oil/uk_online_dga_excerpt.csv"), "--asset", "t1", "--json").json()
    assert (summary["stored"], summary["set_aside"]) == (80 * 9, 9)
    assert alarms(rig.cli("status", "--json").json()) == {"gas_level": "critical"}


def test_a_new_unit_starts_without_the_old_ones_gas(rig):
    rig.configure('[assets.t1]\nkind = "transformer"\n[[assets.t1.changes]]\nsince = 2025-06-01\nnew_unit = true\n')
    rig.import_text(SHEET + "2025-07-01,20,5,1,1,1,0,20,9,2,5,0.01,75,0\n", "t1", "--lab")
    asset = rig.cli("status", "--json").json()["assets"]["t1"]
    assert (asset["gas"]["status"], asset["previous_units"][0]["gas"]["status"]) == (1, 3)
    assert "Replaced 2025-06-01" in rig.cli("status", "t1").out


def test_after_a_treatment_the_gas_is_not_known_and_a_report_draws_the_triangle_before_it(rig):
    rig.import_text(SHEET, "t1", "--lab")
    file = rig.folder / "report.html"
    assert rig.cli("report", "--since", "2024-01-01", "--until", "2025-04-01", "-o", file).code == 0
    assert 'aria-label="Duval triangle 1"' in file.read_text(encoding="utf-8")
    assert rig.cli("logbook", "event", "t1", "oil-treatment", "--at", "2025-05-01").code == 0
    status = rig.cli("status", "--json").json()
    gas = status["assets"]["t1"]["gas"]
    assert (gas["status"], gas["treated_at"], gas["laboratory"]["counts"]) == (None, "2025-05-01T00:00:00Z", False)
    assert "gas_level" not in alarms(status)
    assert "does not count" in rig.cli("status", "t1").out
