"""`assess`, as a command and from Python: the daemon's own results, from data of any type."""

import doctest
import re
import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import agewatch
from agewatch.physics import cable, overload, paper, thermal, weibull
from agewatch_drivers.readings import Series
from tests.harness import HOUR, ROOT, T0, TRANSFORMER, assert_alike, cli, shared_data

NAMEPLATE = {"cooling": "ONAF", "top_oil_rise_k": 52, "hot_spot_gradient_k": 26, "loss_ratio": 6}
SETS = [f"--set={key}={value}" for key, value in NAMEPLATE.items()]
DAYS = np.arange("2026-01-01", "2026-01-04", dtype="datetime64[D]")
NAIVE = DAYS.astype("datetime64[s]").tolist()
SECONDS = DAYS.astype("datetime64[s]").astype(np.int64)
TIMES = {
    **{unit: DAYS.astype(f"datetime64[{unit}]") for unit in ("D", "h", "s", "ms", "us", "ns")},
    "a list of datetime64": list(DAYS.astype("datetime64[ns]")),
    "naive": NAIVE,
    "aware": [moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=9))) for moment in NAIVE],
    "dates": DAYS.tolist(),
    "text": np.datetime_as_string(DAYS),
    "timestamps": list(map(pd.Timestamp, NAIVE)),
    "index with a zone": pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Seoul"),
    "column with a zone": pd.Series(pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("America/Chicago"), [7, 3, 5]),
}
UNIX = {"unix": SECONDS, "unix floats": SECONDS.astype(float).tolist(), "unix ms": SECONDS * 1000}


def at_rated_heat(**data):
    """Upgraded paper at 110 °C ages an hour an hour, by definition."""
    return agewatch.assess({"time": DAYS, "hot_spot_c": [110] * 3} | data, kind="transformer", max_gap="3d")


@pytest.mark.parametrize("name", TIMES | UNIX)
def test_times_of_any_type_give_the_same_age(name):
    summary = at_rated_heat(time=(TIMES | UNIX)[name]).summary
    assert (summary["since"], summary["aged_h"]) == ("2026-01-01T00:00:00Z", pytest.approx(48))


@pytest.mark.parametrize("name", TIMES)
def test_a_series_takes_times_of_any_type(name):
    assert Series.of(TIMES[name], [1, 2, 3]).times.tolist() == [T0, T0 + 24 * HOUR, T0 + 48 * HOUR]


@pytest.mark.parametrize(
    "values",
    [
        [110, None, 110],
        [110, np.nan, 110],
        [110, pd.NA, 110],
        pd.array([110, None, 110], "Int64"),
        np.ma.array([110, 180, 110], mask=[0, 1, 0]),
    ],
)
def test_a_missing_value_is_no_reading(values):
    summary = at_rated_heat(hot_spot_c=values).summary
    assert (summary["readings"], summary["quarantined"], summary["aged_h"]) == (2, 0, pytest.approx(48))


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ({"hot_spot_c": [110, 110]}, "hot_spot_c: has 2 items, and there are 3 times"),
        ({"hot_spot_c": [110, "hot", 110]}, "item 1 is 'hot', which is not a number"),
        ({"hot_spot_c": [None] * 3}, "holds no readings"),
        ({"hot_spot_c": 110}, "must be a flat sequence"),
        ({"top_oil": [60] * 3}, "Did you mean top_oil_c"),
        ({"time": [NAIVE[0], pd.NaT, NAIVE[2]]}, "item 1 has no time"),
        ({"time": np.array(["2026-01-01", "NaT", "2026-01-03"], "datetime64[s]")}, "item 1 has no time"),
        ({"time": ["03/04/2026"] * 3}, "neither ISO 8601 nor a Unix time"),
        ({"time": [0, 1, 2]}, "too old"),
        ({"time": DAYS - DAYS[0]}, "lengths of time"),
        ({"load_a": [900] * 3}, "rated_current_a"),
    ],
)
def test_bad_data_is_refused_with_its_place(data, said):
    with pytest.raises(ValueError, match=said):
        at_rated_heat(**data)


def test_a_wrong_setting_is_refused_by_its_own_name():
    with pytest.raises(ValueError, match=r"^rated_mv is not a setting\. Did you mean rated_mva"):
        agewatch.assess({}, kind="transformer", rated_mv=60)
    refused = cli("assess", "none.csv", "--kind=transformer", "--set", "limits.top_oil_c.max=hot")
    assert (refused.code, refused.err.split(" must")[0]) == (2, "--set limits.top_oil_c.max")


def test_a_zone_is_for_times_without_one():
    data = {"time": DAYS, "temperature_c": [30] * 3}
    result = agewatch.assess(data, "cable", material="neoprene", timezone="Asia/Seoul")
    assert result.summary["since"] == "2025-12-31T15:00:00Z"


def test_shuffled_repeated_and_wild_rows_give_the_daemons_status_and_leave_no_file(rig, tmp_path, monkeypatch):
    frame = pd.read_csv(ROOT / "deploy/examples/transformer.csv")
    frame.loc[5, "top_oil_c"] = 999
    frame = pd.concat([frame, frame[:9]]).sample(frac=1, random_state=1)
    frame = pd.concat([frame, frame[:1].assign(load_a=1.5)])
    rig.configure(f"[assets.t1]{TRANSFORMER}").import_text(frame.to_csv(index=False), "t1")
    expected = rig.status()["assets"]["t1"]
    assert expected["quarantined_by_reason"] == {"out_of_range": 1, "conflict": 1}
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    result = agewatch.assess(frame, kind="transformer", rated_current_a=np.int64(1000), **NAMEPLATE)
    assert_alike(result.summary, expected)
    command = "assess", rig.folder / "import.csv", "--kind=transformer", "--set=rated_current_a=1000", *SETS
    assert_alike(cli(*command, "--json").json(), expected)
    rows = pd.DataFrame(result.rows)
    assert (len(rows), rows["aged_h"].iloc[-1]) == (337, expected["aged_h"])
    assert not list(empty.iterdir())


def test_the_report_is_the_only_file_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample = ROOT / "deploy/examples/transformer.csv"
    assert cli("assess", sample, "--kind=transformer", "--set=rated_current_a=1000", *SETS, "--report=r.html").code == 0
    assert "154.0" in (tmp_path / "r.html").read_text()
    at_rated_heat().report("r.xlsx")
    with pytest.raises(ValueError, match="is no name for a report"):
        at_rated_heat().report("r.doc")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.html", "r.xlsx"]


def test_a_stators_table_has_a_row_a_bar():
    values = np.random.default_rng(0).normal(100, 1, (3, 42))
    values[:, 6] += 30
    data = {"time": [DAYS[0]] * 42, "bar": range(1, 43)} | dict(zip(("top", "out", "in"), values, strict=True))
    result = agewatch.assess(data, kind="stator", bars=42, groups={"collector": ["top", "out", "in"]})
    assert result.summary["bars"]["7"]["grade"] == "faulty"
    assert set(map(str, range(1, 43))) <= set(result.rows["bar"])


def test_etth2_gives_its_reference_age_by_the_command_and_from_a_dataframe():
    path, columns = shared_data("ett/ETTh2.csv"), {"p_mw": "HUFL", "q_mvar": "HULL", "top_oil_c": "OT"}
    maps = [f"--map={channel}={column}" for channel, column in columns.items()]
    by_command = cli("assess", path, "--kind=transformer", "--set=rated_mva=60", *SETS, *maps, "--json").json()
    frame = pd.read_csv(path, index_col="date", parse_dates=True).rename(columns={v: k for k, v in columns.items()})
    with pytest.warns(UserWarning, match="Not read.*MUFL"):
        from_frame = agewatch.assess(frame, kind="transformer", rated_mva=60, **NAMEPLATE).summary
    assert [by_command["aged_h"], from_frame["aged_h"]] == pytest.approx([34.06] * 2, abs=0.005)


def test_the_equations_take_reverse_flow_gaps_and_timedeltas():
    unit, load, air = thermal.IEC["ONAF"], np.array([1, 1.2, 0.8, 1]), np.full(4, 20.0)
    expected = thermal.aged_hours(unit, paper.upgraded_rate, np.full(4, 0.5), load, air)
    for steps in np.full(4, 1800, "timedelta64[s]"), [timedelta(minutes=30)] * 4:
        found = thermal.aged_hours(unit, paper.upgraded_rate, steps, list(load * [1, -1, 1, 1]), list(air))
        assert found == pytest.approx(expected)
        assert cable.duty_of_steps([30] * 4, steps, 94).hours == 2
    start = overload.Start(unit, thermal.steady_lags(unit, load[:1], air[:1]), air[:1], np.zeros(1))
    assert overload.peaks_c(start, -load[1:2], np.timedelta64(30, "m")) == overload.peaks_c(start, load[1:2], 0.5)
    hot_spot_c = thermal.course(unit, np.ones(3), np.ones(4), [20, np.nan, 20, 20]).hot_spot_c
    assert hot_spot_c == pytest.approx([98, np.nan, 98, 98], nan_ok=True)
    with pytest.raises(ValueError, match="in order of time"):
        thermal.course(unit, np.array([1, -1, 1]), load, air)
    with pytest.raises(ValueError, match="plain numbers"):
        weibull.hazard(np.timedelta64(9, "D"), 2, 30)
    with pytest.raises(ValueError, match="has no time"):
        Series.of([datetime.now(UTC), None], [1, 2])


def test_the_equations_need_nothing_but_numpy():
    code = "import sys, agewatch.physics.thermal; sys.exit(bool({'pydantic', 'agewatch_drivers'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_readme_shows_the_real_output(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("COLUMNS", "120")
    command, shown = re.search(r"\$ agewatch (assess .*?)\n(.*?)```", (ROOT / "README.md").read_text(), re.S).groups()
    printed = (line.split() for line in cli(*shlex.split(command)).out.splitlines())
    # The README leaves out some lines, and keeps the others in their order.
    assert not [line for line in shown.splitlines() if line.strip(" …") and line.split() not in printed]


def test_the_manuals_examples_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    text = (ROOT / "docs/reference/python.md").read_text().replace("```", "")
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "python.md", None, 0))
    assert (outcome.failed, outcome.attempted > 5) == (0, True)


def test_a_table_of_two_assets_gives_the_one_that_is_asked_for():
    one = pd.DataFrame({"time": DAYS, "asset": "T1", "hot_spot_c": 110})
    both = pd.concat([one.assign(asset="T2", hot_spot_c=80), one])
    for data, asset in (one, {}), (both, {"asset": "t1"}):
        summary = agewatch.assess(data, "transformer", max_gap="3d", **asset).summary
        assert (summary["aged_h"], summary["quarantined"]) == (pytest.approx(48), 0)
    for data, asset, said in [
        (both, {}, "names several assets"),
        (one, {"asset": "T2"}, "has no row of T2"),
        (both.rename(columns={"asset": "unit"}), {}, "unit parts the rows"),
    ]:
        with pytest.raises(ValueError, match=said):
            agewatch.assess(data, "transformer", **asset)


@pytest.mark.parametrize("name", ["T1", 101])
def test_a_file_that_names_one_asset_needs_no_id(tmp_path, name):
    pd.DataFrame({"time": DAYS, "asset": name, "hot_spot_c": 110}).to_csv(tmp_path / "one.csv", index=False)
    command = "assess", tmp_path / "one.csv", "--kind=transformer", "--set=max_gap=3d", "--json"
    assert cli(*command).json()["aged_h"] == pytest.approx(48)
    assert "has no rows of asset t2" in cli(*command, "--asset=t2").err


def test_a_report_lists_a_starting_age_only_if_it_was_given(tmp_path):
    for given in {}, {"initial_aged_h": 0}:
        agewatch.assess({"time": DAYS, "hot_spot_c": [110] * 3}, "transformer", **given).report(tmp_path / "r.xlsx")
        listed = pd.read_excel(tmp_path / "r.xlsx", "Settings", engine="openpyxl")["Setting"].tolist()
        assert ("initial_aged_h" in listed) == bool(given)
