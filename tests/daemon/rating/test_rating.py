"""Ratings, against an ODE solver and fed back through the commands."""

import csv
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from agewatch.physics import overload, thermal
from agewatch_drivers.times import now_us, to_iso
from tests.harness import HOUR, MINUTE, T0, TRANSFORMER, reference

MEDIUM = f'[assets.t1]\n{TRANSFORMER}size = "medium"\n'
CURVE = '[assets.t1]\nkind = "transformer"\nhot_spot_curve = {}\n'
ON_THE_MODEL = "It rests on the model, and is too high if the unit has begun to run hotter."
LIMIT = {"hot_spot": 120, "top_oil": 105}


def load(rig, rows):
    """Import rows of (time, {channel: value})."""
    channels = sorted({channel for _, values in rows for channel in values})
    lines = [",".join([to_iso(time), *(str(values.get(c, "")) for c in channels)]) for time, values in rows]
    result = rig.import_text("\n".join([",".join(["time", *channels]), *lines]), "t1")
    assert result.code == 0, result.err


def rate(rig, *options):
    return rig.cli("rating", "t1", "--json", *options).json()


def solved(unit, start, load_pu, ambient, hours):
    """Return times in hours, hot spot and top oil, from the differential equations as IEC 60076-7 writes them."""
    rise, gradient, ratio, x, y, k11, k21, k22, tau_o, tau_w = unit[:10]

    def slopes(_, lags):
        oil, h1, h2 = lags
        return [
            (rise * ((1 + ratio * load_pu**2) / (1 + ratio)) ** x - (oil - ambient)) / (k11 * tau_o),
            (k21 * gradient * load_pu**y - h1) / (k22 * tau_w),
            ((k21 - 1) * gradient * load_pu**y - h2) / (tau_o / k22),
        ]

    minutes = np.linspace(0, 60 * hours, 6001)
    oil, h1, h2 = solve_ivp(slopes, minutes[[0, -1]], start, t_eval=minutes, rtol=1e-8, atol=1e-8).y
    return minutes / 60, oil + h1 - h2, oil


ONAF = (52, 26, 6, 0.8, 1.3, 0.5, 2, 2, 150, 7)
GRADIENT = 26 * 0.7**1.3
OIL = 25 + 52 * ((1 + 6 * 0.49) / 7) ** 0.8


@given(
    st.sampled_from([*thermal.IEC.values(), *thermal.IEEE.values()]),
    st.tuples(st.floats(-20, 100), st.floats(0, 1)),
    st.floats(-30, 45),
    st.sampled_from([0.05, 0.5, 2, 8, 24]),
)
def test_the_rated_load_touches_its_limit_and_never_passes_it(unit, before, ambient, hours):
    gradient = before[1] * min(119 - before[0], 40)
    lags = [before[0], unit.k21 * gradient, (unit.k21 - 1) * gradient]
    columns = thermal.Constants(*np.array([unit[:-1]], float).T)
    start = overload.Start(columns, np.array([lags]).T, np.array([ambient]), np.zeros(1))
    (load_pu,), (binding,) = overload.highest_load(start, hours, np.array([[2.0, 120, 105]]).T)
    _, hot_spot, top_oil = solved(unit, lags, load_pu, ambient, hours)
    beyond = [load_pu - 2, hot_spot.max() - 120, top_oil.max() - 105]
    assert max(beyond) < 0.01
    assert beyond[binding] > -0.01


@pytest.mark.parametrize("hours", [0.5, 2, 24])
@pytest.mark.parametrize(
    ("nameplate", "extra"),
    [
        ("", {}),
        ('standard = "ieee"\npaper = "kraft"', {}),
        ("k21 = 3\nk11 = 2", {}),
        ("[assets.t1.stages.1]\ncooling = 'ONAN'\nrated_current_a = 700", {"cooling_stage": 1}),
        ("[assets.t1.stages.1]\ntop_oil_rise_k = 70\nhot_spot_gradient_k = 8", {"cooling_stage": 1}),
    ],
    ids=["iec", "ieee", "overshoot", "stage", "hot oil"],
)
def test_a_rating_fed_back_reaches_its_limit_and_costs_what_it_said(rig, nameplate, extra, hours):
    rig.configure(f'[rating]\ncurrent_pu = 2.5\n{MEDIUM}max_gap = "2d"\n{nameplate}\n')
    others = {"ambient_c": 30} | extra
    load(rig, [(T0, {"load_pu": 0.3} | others), (T0 + HOUR, {"load_pu": 0.6}), (T0 + 80 * MINUTE, others)])
    rating, before = rate(rig, "--hours", hours), rig.status()["assets"]["t1"]
    start = T0 + 80 * MINUTE
    load(rig, [(start, {"load_pu": rating["load_pu"]}), (start + round(hours * HOUR), others)])
    after = rig.status()["assets"]["t1"]
    reached = {"hot_spot": after["peak_hot_spot_c"], "top_oil": after["top_oil_model_c"]}
    assert reached[rating["limited_by"]] == pytest.approx(LIMIT[rating["limited_by"]], abs=0.1)
    assert all(reached[name] < limit + 0.01 for name, limit in LIMIT.items())
    assert after["aged_h"] - before["aged_h"] == pytest.approx(rating["aged_h"], rel=1e-4)


def test_an_overshoot_inside_the_period_binds(rig):
    rig.configure(f"{MEDIUM}k21 = 3\nk11 = 4\n")
    load(rig, [(T0, {"load_pu": 0.7, "ambient_c": 25})])
    unit = (*ONAF[:5], 4, 3, *ONAF[7:])
    _, hot_spot, _ = solved(unit, [OIL, 3 * GRADIENT, 2 * GRADIENT], rate(rig, "--hours", 3)["load_pu"], 25, 3)
    assert hot_spot.max() == pytest.approx(120, abs=0.02)
    assert hot_spot[-1] < 119


@pytest.mark.parametrize(
    ("measured", "lags"),
    [
        ({"top_oil_c": 80}, [80, 2 * GRADIENT, GRADIENT]),
        ({"hot_spot_c": 95}, [95 - GRADIENT, 2 * GRADIENT, GRADIENT]),
        ({"top_oil_c": 70, "hot_spot_c": 95}, [70, 25 + GRADIENT, GRADIENT]),
    ],
)
@pytest.mark.parametrize("standard", ["iec", "ieee"])
def test_the_start_is_what_is_measured(rig, standard, measured, lags):
    rig.configure(f'{MEDIUM}standard = "{standard}"\n')
    load(rig, [(T0, {"load_pu": 0.7, "ambient_c": 25} | measured)])
    rating = rate(rig, "--hours", 0.5, "--current-pu", 2)
    assert {key: rating["start"][key] for key in measured} == pytest.approx(measured)
    assert any("above the model" in note for note in rating["notes"])
    if standard == "iec":
        assert solved(ONAF, lags, rating["load_pu"], 25, 0.5)[1].max() == pytest.approx(120, abs=0.02)


def test_an_excess_that_is_kept_acts_like_a_warmer_ambient(rig):
    rig.configure(MEDIUM)
    load(rig, [(T0, {"load_pu": 0.7, "ambient_c": 25, "top_oil_c": OIL + 15})])
    kept = rate(rig, "--hours", 24, "--keep-excess")["load_pu"]
    assert kept == rate(rig, "--hours", 24, "--ambient", 40)["load_pu"] < rate(rig, "--hours", 24)["load_pu"]
    assert 40 + 52 * ((1 + 6 * kept**2) / 7) ** 0.8 + 26 * kept**1.3 == pytest.approx(120, abs=0.02)


def test_the_time_to_a_limit_and_its_cost_match_the_solver(rig):
    rig.configure(MEDIUM)
    load(rig, [(T0, {"load_pu": 0.7, "ambient_c": 25})])
    times, hot_spot, top_oil = solved(ONAF, [OIL, 2 * GRADIENT, GRADIENT], 1.4, 25, 4)
    found = rate(rig, "--load", 1.4, "--hours", 4)["at_load"]
    assert found["limited_by"] == "hot_spot"
    assert found["time_to_limit_h"] == pytest.approx(times[(hot_spot > 120).argmax()], abs=0.001)
    assert found["time_to_top_oil_limit_h"] == pytest.approx(times[(top_oil > 105).argmax()], abs=0.001)
    aged_h = np.trapezoid(np.exp(15000 / 383 - 15000 / (hot_spot + 273)), times)
    assert (found["aged_h"], found["loss_of_life_pct"]) == pytest.approx((aged_h, aged_h / 1800), rel=1e-4)
    light, heavy = (rate(rig, "--load", pu)["at_load"] for pu in (0.9, 1.6))
    assert (light["time_to_limit_h"], light["limited_by"]) == (None, None)
    assert (heavy["time_to_limit_h"], heavy["limited_by"]) == (0, "current")


def test_the_limits_are_the_loading_guides():
    names = {"normal cyclic": "normal", "long-time emergency": "long-emergency"}
    with reference("iec/loading_limits.csv").open() as file:
        published = {
            (names.get(row["loading"], "short-emergency"), row["size"]): tuple(
                float(row[key] or math.inf) for key in overload.Limits._fields
            )
            for row in csv.DictReader(file)
        }
    assert published == overload.LIMITS


@pytest.mark.parametrize(
    ("nameplate", "loading", "current_pu"),
    [
        ("", "normal", 1.3),
        ("rated_mva = 100", "normal", 1.5),
        ("rated_mva = 101", "short-emergency", 1.5),
        ("rated_mva = 2.5", "short-emergency", 2.0),
        ("size = 'Distribution'", "long-emergency", 1.8),
    ],
)
def test_a_cold_unit_is_limited_by_the_current_for_its_size(rig, nameplate, loading, current_pu):
    rig.configure(f"[assets.t1]\n{TRANSFORMER}{nameplate}\n")
    load(rig, [(T0, {"load_pu": 0.2, "ambient_c": -10})])
    rating = rate(rig, "--hours", 0.25, "--loading", loading)
    assert (rating["load_pu"], rating["limited_by"]) == (current_pu, "current")
    assert rating["load_a"] == pytest.approx(1000 * current_pu)


def test_options_win_over_an_assets_terms_and_those_over_the_sites(rig):
    rig.configure(f"[rating]\nhot_spot_c = 110\ntop_oil_c = 95\n[rating.assets.t1]\nhot_spot_c = 115\n{MEDIUM}")
    load(rig, [(T0, {"load_pu": 0.7})])
    assert list(rate(rig, "--current-pu", 1.2)["limits"].values()) == [1.2, 115, 95]
    assert list(rate(rig, "--loading", "long-emergency")["limits"].values()) == [1.5, 140, 115]


def test_a_limit_that_is_already_exceeded_allows_no_load(rig):
    rig.configure(MEDIUM)
    load(rig, [(T0, {"load_pu": 1.2, "ambient_c": 35})])
    rating = rate(rig, "--load", 0.5)
    assert (rating["load_pu"], rating["limited_by"], rating["already_exceeded"]) == (0, "hot_spot", True)
    assert rating["at_load"]["time_to_limit_h"] == 0
    assert "exceeded already" in rig.cli("rating", "t1").out
    assert rate(rig, "--loading", "long-emergency")["load_pu"] > 1.2


def test_a_curve_is_read_only_as_far_as_it_was_measured(rig):
    rig.configure(CURVE.format("[[0.5, 60], [1.0, 100], [1.2, 130]]"))
    load(rig, [(T0, {"load_pu": 0.7})])
    rating = rate(rig)
    assert (rating["load_pu"], rating["limited_by"]) == (1.1333, "hot_spot")
    assert rating["aged_h"] == pytest.approx(2 * 2.7089, rel=1e-3)
    for options, why in ((("--loading", "long-emergency"), "ends at 1.2 pu"), (("--load", 1), "knows no time")):
        result = rig.cli("rating", "t1", *options)
        assert (result.code, why in result.err) == (2, True)


def test_an_old_state_is_rated_as_old_and_is_not_in_the_status(rig):
    rig.configure(MEDIUM)
    load(rig, [(T0, {"load_pu": 0.7})])
    assert rate(rig)["stale"]
    assert "not now" in rig.cli("rating", "t1", "--load", 1.3).out
    ratings = rig.status()["assets"]["t1"]["ratings"]
    assert (ratings["load_2h_pu"], "max_gap" in ratings["problem"]) == (None, True)

    load(rig, [(now_us(), {"load_pu": 0.7})])
    ratings = rig.status()["assets"]["t1"]["ratings"]
    for period, hours in (("30min", 0.5), ("2h", 2), ("24h", 24)):
        rating = rate(rig, "--hours", hours)
        assert (ratings[f"load_{period}_pu"], rating["stale"]) == (rating["load_pu"], False)
    assert f"{str(ratings['load_24h_pu'])[:4]} pu, hot spot" in rig.cli("status").out
    json.dumps(ratings, allow_nan=False)


def test_an_unknown_state_is_refused(rig):
    rig.configure(MEDIUM)
    result = rig.cli("rating", "t1")
    assert (result.code, "no readings" in result.err) == (2, True)
    load(rig, [(T0, {"load_pu": 0.7}), (T0 + 3 * HOUR, {"top_oil_c": 60})])
    result = rig.cli("rating", "t1")
    assert (result.code, "load is not known" in result.err) == (2, True)


@pytest.mark.parametrize(
    "options",
    [
        ("--hours", 0),
        ("--hours", "nan"),
        ("--hours", 1e9),
        ("--load", 1400),
        ("--ambient", 300),
        ("--stage", 3),
        ("--hot-spot-c", "inf"),
        ("--current-pu", 0),
    ],
)
def test_a_bad_option_is_named(rig, options):
    result = rig.configure(MEDIUM).cli("rating", "t1", *options)
    assert (result.code, result.err.startswith(options[0])) == (2, True)


def test_only_transformers_are_rated(rig):
    cable = '[assets.c1]\nkind = "cable"\nmaterial = "neoprene"\n'
    assert "only transformers" in rig.configure(cable).cli("rating", "c1").err
    assert "rating.assets.c1 is not a transformer" in rig.configure(f"[rating.assets.c1]\n{cable}").cli("check").err


@pytest.mark.parametrize(
    ("first", "last", "note"),
    [
        ({}, {}, ""),
        ({"top_oil_c": 70}, {"top_oil_c": 70}, ""),
        ({"top_oil_c": 70}, {}, f"top_oil_c. {ON_THE_MODEL}"),
        ({"top_oil_c": 70, "hot_spot_c": 85}, {"top_oil_c": 70}, "hot_spot_c."),
    ],
)
def test_a_rating_says_which_thermometer_it_has_lost(rig, first, last, note):
    rig.configure(MEDIUM)
    load(rig, [(T0 + hour * HOUR, {"load_pu": 0.7} | (last if hour else first)) for hour in range(6)])
    assert "".join(text.partition("no present value of ")[2] for text in rate(rig)["notes"]) == note
