"""The forecast, and the ageing before the first reading. Expected lives come from steady-state sums written here."""

import json
import random

import msgspec
import numpy as np
import pytest

from agewatch.assets.model import WhatIf
from agewatch.assets.stator.remaining import first_bar
from agewatch.ledger.replay import Progress, advance, report
from agewatch_drivers.readings import Series
from tests.any_order import assert_any_batches
from tests.harness import DAY, HOUR, T0, TRANSFORMER, fold, model_of

STEADY = 'max_gap = "2d"\ncross_checks = false\n'
UNIT = TRANSFORMER + STEADY
CABLE = 'kind = "cable"\nactivation_energy_kj_mol = 94.39\nreference_c = 40\nlife_years = 30\n' + STEADY
SWITCH = 'kind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200\n' + STEADY
AT_RATE_ONE = [
    (UNIT, "hot_spot_c", 110, 180_000),
    (CABLE, "temperature_c", 40, 262_800),
    (SWITCH, "gas_c", 20, 175_200),
]


def daily(days, **signals):
    """Each signal is a number, or a function of the years since the first reading."""
    years = np.arange(days + 1) / 365
    times = T0 + np.arange(days + 1) * DAY
    return {name: (times, one(years) if callable(one) else one + 0 * years) for name, one in signals.items()}


def what_if(table, channels, *changes):
    model = model_of(table)
    progress, _, _ = advance(model, Progress(model.state_type()), {n: Series.of(*c) for n, c in channels.items()})
    return model.forecast(progress.state, report(model, progress), WhatIf(*changes))


def air(years):
    return 20 + 10 * np.sin(2 * np.pi * years)


def years_left(load, after, ambient_k=0):
    years = np.arange(120 * 365) / 365
    pu = np.minimum(load(years), 3)
    hot_c = air(years) + ambient_k * (years > after) + 52 * ((1 + 6 * pu**2) / 7) ** 0.8 + 26 * pu**1.3
    return years[(24 * np.exp(15000 / 383 - 15000 / (hot_c + 273))).cumsum().searchsorted(180_000)] - after


def holds(forecast, truth, within):
    low, median, high = forecast["remaining_life_years"].values()
    return low <= truth <= high and median == pytest.approx(truth, rel=within)


def growing(years):
    return 0.62 * 1.03**years


def test_a_growing_load_ends_a_life_that_the_mean_rate_puts_centuries_away():
    found, _ = fold(model := model_of(UNIT), **daily(8 * 365, load_pu=growing, ambient_c=air))
    forecast = found["forecast"]
    assert found["remaining_life_years"] > 300
    assert holds(forecast, years_left(growing, 8), 0.03)
    assert (forecast["load_growth_pct"], forecast["growth_source"]) == (pytest.approx(3, abs=0.05), "observed")
    assert 0 < forecast["over_limits_years"] < forecast["remaining_life_years"]["p50"]
    assert model.figures[0].key == "forecast"
    ((curve,),) = [plot.curves for plot in model.plots(found)]
    assert (curve.values[0], curve.values[-1]) == (pytest.approx(found["life_used_pct"], abs=0.1), 100)


def test_what_ifs_replace_the_trend_and_warm_the_future():
    channels = daily(8 * 365, load_pu=growing, ambient_c=air)
    slower = years_left(lambda years: growing(np.minimum(years, 8)) * 1.01 ** np.maximum(years - 8, 0), 8, 5)
    assert holds(what_if(UNIT, channels, 1, 5), slower, 0.03)
    assert what_if(UNIT, channels, -2, 0)["remaining_life_years"] == {"p05": None, "p50": None, "p95": None}


def test_a_step_in_the_load_is_a_new_level_and_no_trend():
    def stepped(years):
        return np.where(years < 3.3, 0.6, 1.1)

    forecast = what_if(UNIT, daily(4 * 365, load_pu=stepped, ambient_c=air))
    assert holds(forecast, years_left(stepped, 4), 0.08)
    assert forecast["load_growth_pct"] < 0.1


@pytest.mark.parametrize("channel", ["load_pu", "hot_spot_c"])
@pytest.mark.parametrize("start", [0, 1.4, 2.75])
def test_one_long_stop_leaves_the_range_narrow(channel, start):
    def load(years):
        return np.where((start <= years) & (years < start + 0.25), 0, 1.1)

    def hot_spot(years):
        return air(years) + 52 * ((1 + 6 * load(years) ** 2) / 7) ** 0.8 + 26 * load(years) ** 1.3

    signals = {"load_pu": load, "ambient_c": air} if channel == "load_pu" else {"hot_spot_c": hot_spot}
    forecast = what_if(UNIT, daily(3 * 365, **signals))
    low, _, high = forecast["remaining_life_years"].values()
    assert low <= years_left(load, 3) <= high < 1.6 * low


def test_a_cables_trend_is_carried_on_as_a_growing_load_would():
    def heat(years):
        return 20 + 15 * 1.03 ** (2 * years)

    years = np.arange(40 * 365) / 365
    rates = np.exp(94390 / 8.3145 * (1 / 313.15 - 1 / (273.15 + heat(years))))
    found = what_if(CABLE, daily(4 * 365, temperature_c=heat))
    assert holds(found, years[rates.cumsum().searchsorted(30 * 365)] - 4, 0.08)


def test_the_headline_says_when_it_assumes_no_growth():
    model = model_of(UNIT + "initial_aged_h = 0")
    short, long = (fold(model, **daily(days, load_pu=1.1, ambient_c=air))[0]["forecast"] for days in (365, 730))
    assert model.figures[0].text(short).endswith(") if the load does not grow")
    assert " if " not in model.figures[0].text(long)
    grown = years_left(lambda years: 1.1 * 1.02 ** (years - 1), 1)
    assert short["if_load_grows_years"]["p50"] == pytest.approx(grown, rel=0.15)


def test_a_new_unit_is_new_on_the_date_of_its_change(rig):
    change = "[[assets.t1.changes]]\nsince = 2026-01-02\nnew_unit = true\n"
    rig.configure(f"[assets.t1]{UNIT}commissioned = 1990-01-01\n{change}")
    rig.import_text("time,hot_spot_c\n" + "".join(f"{T0 + hour * HOUR},110\n" for hour in (0, 30, 39)), "t1")
    found = rig.status()["assets"]["t1"]
    assert (found["age_basis"], found["life_used_pct"]) == ("estimated", pytest.approx(900 / 180_000))


def test_a_winter_month_leaves_room_for_the_summer():
    forecast = what_if(UNIT, daily(30, load_pu=1.1, ambient_c=10))
    assert forecast["remaining_life_years"]["p05"] < years_left(lambda years: 1.1 + 0 * years, 0)
    assert (forecast["months_of_year_seen"], forecast["growth_source"]) == (1, "assumed")


def test_a_cables_heat_grows_with_the_square_of_its_load():
    years = np.arange(40 * 365) / 365
    rates = np.exp(94390 / 8.3145 * (1 / 313.15 - 1 / (293.15 + 20 * 1.02 ** (2 * years))))
    found = what_if(CABLE + "initial_aged_h = 0", daily(800, temperature_c=40), 2, 0)
    assert holds(found, years[rates.cumsum().searchsorted(30 * 365 - 800)], 0.06)
    cool = what_if(CABLE + "default_ambient_c = 45", daily(400, temperature_c=40), 2, 0)
    assert any("changes nothing" in note for note in cool["notes"])


@pytest.mark.parametrize(("table", "channel", "value", "life_h"), AT_RATE_ONE)
def test_earlier_service_is_estimated_unless_given_and_unknown_is_not_new(table, channel, value, life_h):
    since = "commissioned = 2011-01-01\n"
    models = old, unknown, new = [model_of(table + more) for more in (since, "", "initial_aged_h = 0")]
    results = [fold(model, **daily(400, **{channel: value})) for model in models]
    reports = [found for found, _ in results]
    assert [found["age_basis"] for found in reports] == ["estimated", "unknown", "given"]
    used_pct = [100 * days * 24 / life_h for days in (5479 + 400, 400, 400)]
    assert [found["life_used_pct"] for found in reports] == pytest.approx(used_pct)
    assert [rows.fields["life_used_pct"][-1] for _, (rows,) in results] == pytest.approx(used_pct)
    past = reports[0]["forecast"]["past_aged_h"]
    assert past["p05"] < 0.7 * past["p50"] < past["p50"] == pytest.approx(5479 * 24, rel=0.02)
    assert old.urgency(reports[0]) > unknown.urgency(reports[1]) > new.urgency(reports[2])
    labelled = [any("since monitoring began" in figure.label for figure in model.figures) for model in models]
    assert labelled == [False, True, False]
    both = model_of(table + since + "initial_aged_h = 0")
    assert both.fingerprint != old.fingerprint
    # The 0 holds, but beside the date it is no reason to rank the unit as new.
    found, _ = fold(both, **daily(400, **{channel: value}))
    assert (found["age_basis"], found["life_used_pct"]) == ("unknown", pytest.approx(used_pct[2]))


@pytest.mark.parametrize(("table", "channel", "value", "life_h"), AT_RATE_ONE)
def test_a_date_after_the_first_reading_is_questioned(table, channel, value, life_h):
    found, _ = fold(model_of(table + "commissioned = 2091-01-01"), **daily(2, **{channel: value}))
    assert (found["age_basis"], found["life_used_pct"]) == ("unknown", pytest.approx(4800 / life_h))
    assert any("after the first reading" in note for note in found["notes"])


def test_top_oil_alone_gives_no_forecast():
    found, _ = fold(model_of(TRANSFORMER + 'max_gap = "2d"'), **daily(9, top_oil_c=lambda years: 60 + 90 * years))
    assert (found["observed_h"], found["forecast"]) == (9 * 24, None)


def test_doubts_widen_the_range():
    model = model_of(UNIT)
    block = {name: Series.of(*columns) for name, columns in daily(400, hot_spot_c=110).items()}
    state = advance(model, Progress(model.state_type()), block)[0].state
    sure = model.report(state)["forecast"]["remaining_life_years"]
    state.memory.doubts = msgspec.structs.replace(state.memory.doubts, high_h=400 * 24.0)
    forecast = model.report(state)["forecast"]
    doubted = forecast["remaining_life_years"]
    assert forecast["if_readings_right_years"] == sure
    assert model.figures[0].text(forecast).endswith("widened by readings in doubt")
    assert doubted["p05"] == pytest.approx((180_000 - 2 * 400 * 24) / 2 / 8760, rel=0.05)
    assert doubted["p95"] == pytest.approx(sure["p95"], rel=0.02)


def test_one_hot_hour_is_no_ground_for_decades():
    found, _ = fold(model_of(UNIT + "commissioned = 1990-01-01"), hot_spot_c=([T0, T0 + HOUR], [130, 130]))
    assert [found[key] for key in ("forecast", "life_used_pct", "remaining_life_years")] == [None] * 3


@pytest.mark.parametrize(("table", "channel"), [(UNIT, "load_pu"), (CABLE, "temperature_c"), (SWITCH, "gas_c")])
def test_batches_and_restarts_change_no_forecast(table, channel):
    chance = np.random.default_rng(1)
    times = T0 + np.cumsum(chance.choice([HOUR, 7 * HOUR, DAY, 9 * DAY], 260))
    values = chance.uniform(0, 1.2, 260) * (1 if channel == "load_pu" else 35)
    model = model_of(table + "commissioned = 2020-01-01")
    found = assert_any_batches(model, {channel: (times, values)}, random.Random(0))
    assert found["forecast"]["remaining_life_years"]["p05"] > 0
    json.dumps(found, allow_nan=False)


def test_a_leak_ends_a_switch_before_its_seals():
    channels = daily(200, gas_c=20, pressure_kpa=lambda years: 250 - 20 * years + 0.2 * np.sin(900 * years))
    forecast = what_if(SWITCH, channels)
    assert forecast["governed_by"] == "lockout"
    assert forecast["remaining_life_years"]["p50"] == pytest.approx(2.5 - 200 / 365, rel=0.05)


def test_a_stator_goes_by_its_first_bar():
    def bar(*years):
        dates = (year and f"{year}-01-01T00:00:00Z" for year in years)
        return {"grade": "warning", "failure": dict(zip(("p05", "p50", "p95"), dates, strict=True), reason=None)}

    bars = {"1": bar(None, None, None), "2": bar(2028, 2029, None), "3": bar(2027, 2030, 2031)}
    found = first_bar({"as_of": "2026-01-01T00:00:00Z", "bars": bars}, 30)
    assert (found["governed_by"], found["remaining_life_years"]) == ("bar 2", {"p05": 1, "p50": 3, "p95": 5})


def test_the_command_gives_the_statuss_forecast_and_refuses_what_cannot_apply(rig):
    rig.configure(f'[assets.t1]{UNIT}[assets.s1]\n{SWITCH}[assets.g1]\nkind = "stator"\nbars = 42\n')
    assert rig.cli("forecast", "t1", "--json").json()["remaining_life_years"] is None
    rig.import_text("time,load_pu\n" + "".join(f"{T0 + day * DAY},1.1\n" for day in range(40)), "t1")
    plain, warm = (rig.cli("forecast", "t1", "--json", *more).json() for more in ([], ["--ambient-k", 10]))
    assert plain["remaining_life_years"] == rig.status()["assets"]["t1"]["forecast"]["remaining_life_years"]
    assert warm["remaining_life_years"]["p50"] < plain["remaining_life_years"]["p50"] / 2
    assert "if new when monitoring began" in " ".join(rig.cli("forecast", "t1").out.split())
    assert "no forecast" in rig.cli("forecast", "g1").out
    for asset, option, value in (
        ("s1", "--load-growth-pct", 2),
        ("g1", "--ambient-k", 2),
        ("t1", "--ambient-k", "nan"),
    ):
        refusal = rig.cli("forecast", asset, option, value)
        assert (refusal.code, refusal.err.count("\n")) == (2, 1)
