import json
import math
from datetime import UTC
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import mahalanobis

from agewatch.assets.stator import model as stator_model
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import parse_time, to_iso
from agewatch_simulators.links import Sample
from agewatch_simulators.stator import POINTS, YEAR_US, Generator, Leak
from tests.benchmarks.stator_study import PAPER, SINGLY, alarm_shares, coverage, early, forecast_cases
from tests.harness import DAY, MINUTE, fold, model_of
from tests.stator_surveys import FIRST_US, STATOR, folded, report_of

# At warning by the fifth yearly survey, and faulty some years after the sixth.
LEAK = Leak(17, 0.6, (36, 30, 28), 0.075)


def stator(settings=""):
    return model_of(f"{STATOR}{settings}")


def surveyed(count=6, leaks=(LEAK,), noise=0.1):
    return list(Generator(leaks=leaks, noise=noise, seed=2).samples(FIRST_US, range(count)))


def samples_of(values, year=0, points=POINTS):
    """Return a survey whose values are by bar and point, and NaN where there is no reading."""
    return [
        Sample(
            FIRST_US + year * YEAR_US + bar * MINUTE,
            {f"bar{bar}.{point}": value for point, value in zip(points, row, strict=True) if value == value},
        )
        for bar, row in enumerate(np.asarray(values, float).tolist(), 1)
    ]


def one_survey(**raised_pf):
    values = Generator(seed=2).survey(0)
    for name, by in raised_pf.items():
        values[int(name.removeprefix("bar")) - 1] += by
    return values


def alarming(report):
    return {number: bar["grade"] for number, bar in report["bars"].items() if bar["grade"] not in ("healthy", None)}


def years(spelled):
    return (parse_time(spelled, UTC) - FIRST_US) / YEAR_US


def noted(report, words):
    return any(words in note for note in report["notes"])


@pytest.mark.parametrize("sigmas", [(8, 8, 8), (8, 0, 0)])
@pytest.mark.parametrize("count", [1, 3, 5])
def test_bars_8_sigma_high_are_found_and_dry_ones_are_left_alone(count, sigmas):
    wet, dry = alarm_shares(200, count, sigmas)
    assert wet >= 0.99
    assert dry <= 0.003


def test_with_the_papers_estimate_five_wet_bars_hide_each_other():
    assert alarm_shares(50, 1, (8, 8, 8), PAPER)[0] == 1
    assert alarm_shares(50, 5, (8, 8, 8), PAPER)[0] < 0.1


def test_false_alarms_come_at_the_rate_that_is_set_or_somewhat_less():
    setting = "warning_false_alarm_rate = 0.02\n"
    assert 0.006 < alarm_shares(200, 0, (), setting)[1] < 0.02
    # With one point a group, and those independent, the derivation is exact.
    assert alarm_shares(200, 0, (), setting, correlation=0, groups=SINGLY)[1] == pytest.approx(0.02, rel=0.25)


def test_low_bars_raise_no_alarm():
    report = report_of(stator(), samples_of(one_survey(bar1=-9, bar2=(-9, 0, 0), bar3=(2, 2, -30))))
    assert alarming(report) == {}
    assert report["bars"]["1"]["dmd2"] == 0
    assert noted(report, "low are left out for bars 1, 2, 3")


def test_a_survey_that_reads_high_throughout_changes_no_score():
    usual = report_of(stator(), samples_of(one_survey()))
    high = report_of(stator(), samples_of(one_survey()) + samples_of(1.1 * one_survey() + (20, 25, 30), year=1))
    assert alarming(high) == {}
    assert [bar["dmd2"] for bar in high["bars"].values()] == pytest.approx([b["dmd2"] for b in usual["bars"].values()])


def test_the_papers_estimate_gives_scipys_distance():
    values = one_survey(bar5=6)
    expected = mahalanobis(values[4], values.mean(axis=0), np.linalg.inv(np.cov(values.T))) ** 2
    assert report_of(stator(PAPER), samples_of(values))["bars"]["5"]["dmd2"] == pytest.approx(expected)


def test_thresholds_can_be_set():
    report = report_of(stator("warning_dmd2 = 100\nfaulty_dmd2 = 500"), samples_of(one_survey(bar1=8, bar2=16)))
    assert report["thresholds"] == {"warning": 100, "faulty": 500}
    assert alarming(report) == {"2": "warning"}


def test_a_bar_has_the_score_of_its_worst_group():
    values = np.hstack((one_survey(), Generator(seed=3).survey(0)[:, :2]))
    values[6, 3:] += 15
    model = model_of('kind = "stator"\ngroups = { near = ["top", "out", "in"], far = ["a", "b"] }')
    alone = report_of(model_of('kind = "stator"\ngroups.far = ["a", "b"]'), samples_of(values[:, 3:], points="ab"))
    bar = report_of(model, samples_of(values, points=(*POINTS, "a", "b")))["bars"]["7"]
    assert (bar["group"], bar["grade"], bar["dmd2"]) == ("far", "faulty", alone["bars"]["7"]["dmd2"])


def test_grades_are_provisional_until_the_last_reading_and_need_enough_bars():
    samples = samples_of(one_survey(bar2=20))
    few, some, whole = (report_of(stator(), samples[:count]) for count in (7, 30, 42))
    assert [report["provisional"] for report in (few, some, whole)] == [True, True, False]
    assert (few["bars"]["2"]["grade"], few["bars"]["2"]["failure"]["reason"]) == (None, "too_few_bars")
    assert few["faulty_bars"] is None
    assert noted(few, "must be measured on 8 bars")
    assert alarming(some) == alarming(whole) == {"2": "faulty"}
    assert some["bars"]["31"]["failure"]["reason"] == "not_measured"


def test_no_part_of_a_new_survey_clears_a_wet_bar():
    first, again = samples_of(one_survey(bar1=(0, 0, 6))), one_survey(bar1=(0, 0, 6))
    without_the_wet_point = samples_of(again * (1, 1, np.nan), 1)
    unseated = samples_of(one_survey(bar1=(0, 0, -20)), 1)
    for part in [*(samples_of(again, 1)[:count] for count in range(43)), without_the_wet_point, unseated]:
        assert "1" in alarming(report_of(stator(), first + part))
    assert alarming(report_of(stator(), first + samples_of(one_survey(), 1))) == {}


def test_a_bar_is_judged_by_the_points_that_it_has():
    values = one_survey(bar3=20)
    values[2, 1:] = values[10:, 2] = np.nan
    values[8, 2] += 100
    report = report_of(stator(), samples_of(values))
    assert alarming(report) == {"3": "faulty", "9": "faulty"}
    assert report["bars"]["3"]["shift_pf"]["out"] is None


def test_the_later_reading_of_a_remeasured_bar_stands():
    again = Sample(FIRST_US + 6 * DAY, samples_of(one_survey())[4].values)
    report, rows = folded(stator(), [*samples_of(one_survey(bar5=20)), again])
    assert (report["surveys"], alarming(report)) == (1, {})
    assert rows[5].fields["grade"].tolist() == [None, "healthy"]
    assert rows[5].fields["top_pf"][0] - rows[5].fields["top_pf"][1] == pytest.approx(20)


def test_a_lone_reading_after_the_window_leaves_grade_and_forecast_standing():
    before = report_of(stator(), surveyed())
    after = report_of(stator(), [*surveyed(), Sample(FIRST_US + 5 * YEAR_US + 7 * DAY, {"bar17.top": 40.0})])
    assert (after["surveys"], after["provisional"], after["bars"]) == (7, True, before["bars"])


def test_a_replaced_bar_starts_anew_and_its_past_stays_in_the_rows():
    model = stator(f"replaced = {{ 17 = {to_iso(FIRST_US + 5 * YEAR_US + 30 * DAY)} }}")
    report, rows = folded(model, surveyed())
    assert (report["bars"]["17"]["grade"], report["bars"]["17"]["failure"]["reason"]) == (None, "replaced")
    assert (report["warning_bars"], rows[0].fields["warning_bars"][-2:].tolist()) == (0, [1, 0])
    assert rows[17].fields["grade"][-1] == "warning"
    bar = report_of(model, surveyed() + samples_of(one_survey(), year=6))["bars"]["17"]
    assert (bar["grade"], bar["wet"], bar["failure"]["reason"]) == ("healthy", False, "not_wet")


@pytest.mark.parametrize("estimate", ["robust", "all_bars"])
@pytest.mark.parametrize("kind", ["all alike", "a copied point", "a coarse meter"])
def test_a_singular_covariance_still_tells_the_wet_bar(kind, estimate):
    values = {
        "all alike": np.full((42, 3), 50.0),
        "a copied point": one_survey()[:, [0, 0, 1]],
        "a coarse meter": (50 + 0.25 * (one_survey() - one_survey().mean(axis=0))).round(),
    }[kind]
    values[0] += 20
    report = report_of(stator(f'estimate = "{estimate}"'), samples_of(values))
    assert alarming(report) == {"1": "faulty"}
    assert noted(report, "singular")


def test_noise_free_surveys_give_back_the_leak():
    fit = report_of(stator(), surveyed(noise=0))["bars"]["17"]["fit"]["collector"]
    # Readings are rounded to 0.001 pF, and a curve that has hardly bent magnifies that in A and k.
    assert fit["a_pf"] == pytest.approx({"top": 36 * 1.2, "out": 30 * 1.0, "in": 28 * 1.1}, rel=0.01)
    assert fit["k"] == pytest.approx(0.075, rel=0.01)
    assert years(fit["onset"]) == pytest.approx(0.6, abs=0.003)


def test_the_interval_covers_the_truth_nine_times_in_ten_and_the_papers_does_not():
    cases = forecast_cases(100, "paths = 300")
    assert len(cases) > 100
    assert 0.85 <= coverage(cases) <= 0.97
    assert coverage(forecast_cases(30, 'forecast = "best_fit"')) < 0.8


def test_few_leaks_that_grow_fail_before_p05():
    cases = forecast_cases(50, "paths = 200", "accelerating", first_seed=1000)
    assert len(cases) > 25
    assert early(cases) <= 0.15


def test_a_growing_leak_is_foreseen_unless_leaks_are_said_to_be_steady():
    leak = Leak(17, 0.5, (20, 20, 20), 0.15, "accelerating")
    samples, unit = surveyed(6, [leak]), Generator(leaks=[leak], noise=0.1, seed=2)
    usual, steady = (report_of(stator(setting), samples) for setting in ("", "growing_leaks_pct = 0"))
    truth, failure = unit.crossing_years(17, usual["thresholds"]["faulty"], 40), usual["bars"]["17"]["failure"]
    assert years(failure["p05"]) < truth < years(failure["p95"]) < truth + 3
    assert truth < years(steady["bars"]["17"]["failure"]["p05"])
    low, _, high = usual["forecast"]["remaining_life_years"].values()
    assert low < truth - years(usual["bars"]["17"]["measured"]) < high
    assert (noted(usual, "will be faulty sooner"), noted(steady, "will be faulty sooner")) == (False, True)


def test_no_leak_starts_before_the_stator_was_commissioned():
    samples, day = surveyed(4, [Leak(17, -2, (9, 9, 9), 0.25)]), to_iso(FIRST_US - YEAR_US // 2)
    unknown, known = (report_of(stator(setting), samples) for setting in ("", f"commissioned = {day}"))
    onsets = [years(report["bars"]["17"]["fit"]["collector"]["onset"]) for report in (unknown, known)]
    assert onsets[0] < -1
    assert onsets[1] == pytest.approx(-0.5)
    assert (unknown["commissioned"], known["commissioned"]) == (None, day)
    # Surveys before the date show that there was water in the bars already.
    late = report_of(stator(f"commissioned = {to_iso(FIRST_US + 9 * YEAR_US)}"), samples)
    assert 0 <= years(late["bars"]["17"]["fit"]["collector"]["onset"]) < 1


def test_the_density_adds_up_to_one_and_agrees_with_the_median():
    bar = report_of(stator(), surveyed())["bars"]["17"]
    density = bar["density"]
    by_end = density["p_already"] + np.cumsum(density["per_year"]) * density["bin_years"]
    assert by_end[-1] + density["p_later"] == pytest.approx(1)
    ends = np.array(list(map(years, density["time"]))) + density["bin_years"] / 2
    assert np.interp(years(bar["failure"]["p50"]), ends, by_end) == pytest.approx(0.5, abs=0.02)


def test_the_chance_of_failing_before_the_overhaul_agrees_with_the_quantiles():
    failure = report_of(stator(), surveyed())["bars"]["17"]["failure"]
    assert 5 < years(failure["p05"]) < years(failure["p50"]) < years(failure["p95"])
    for name, share in (("p05", 0.05), ("p50", 0.5), ("p95", 0.95)):
        dated = report_of(stator(f"next_overhaul = {failure[name]}"), surveyed())["bars"]["17"]["failure"]
        assert dated["p_before_overhaul"] == pytest.approx(share, abs=0.002)
    past = report_of(stator("next_overhaul = 2001-01-01"), surveyed())
    assert past["bars"]["17"]["failure"]["p_before_overhaul"] is None
    assert noted(past, "next_overhaul lies before")


def test_the_papers_whole_method_forecasts_the_crossing_of_its_own_threshold():
    model = stator(f'{PAPER}\nforecast = "best_fit"')
    failure = report_of(model, surveyed(5, noise=0))["bars"]["17"]["failure"]
    faulty_from = next(
        n for n in range(5, 12) if alarming(report_of(model, surveyed(n + 1, noise=0)))["17"] == "faulty"
    )
    assert faulty_from - 1.5 < years(failure["p50"]) < faulty_from + 0.5


@pytest.mark.parametrize(
    ("count", "leak", "reason"),
    [
        (2, Leak(17, -9, (6, 6, 6), 1), "too_few_surveys"),
        (6, Leak(17, 0.5, (40, 40, 40), 0.3), "already_faulty"),
        (8, Leak(17, 0.5, (5.8, 5.8, 5.8), 1.2), "never_crosses"),
    ],
)
def test_a_forecast_without_dates_says_why(count, leak, reason):
    failure = report_of(stator(), surveyed(count, [leak]))["bars"]["17"]["failure"]
    assert [failure[key] for key in ("p05", "p50", "p95", "reason")] == [None, None, None, reason]


def test_a_wet_bar_that_lacks_a_point_or_a_survey_is_still_forecast():
    samples = surveyed()
    del samples[5 * 42 + 16].values["bar17.in"], samples[42 + 16]
    bar = report_of(stator(), samples)["bars"]["17"]
    assert (list(bar["fit"]["collector"]["a_pf"]), bar["fit"]["collector"]["surveys"]) == (["top", "out"], 5)
    assert years(bar["failure"]["p50"]) > 5


def test_only_a_changed_survey_is_worked_on_again():
    model, samples = stator(), surveyed(7)
    with (
        mock.patch.object(stator_model, "grade", wraps=stator_model.grade) as grade,
        mock.patch.object(stator_model, "forecast", wraps=stator_model.forecast) as forecast,
    ):
        for count in (252, 252, 255, 256):
            report = report_of(model, samples[:count])
        assert (grade.call_count, forecast.call_count) == (6 + 2, 1)
    assert report == report_of(stator(), samples[:256])
    assert report["bars"]["17"] != report_of(stator("seed = 1"), samples[:256])["bars"]["17"]


def test_people_see_the_riskiest_bar_first_with_its_forecast():
    model = stator("next_overhaul = 2022-01-01")
    report = report_of(model, surveyed(leaks=[LEAK, Leak(30, 0, (40, 40, 40), 0.3)]))
    (table,), (bars,), plots = model.tables(report), model.maps(report), model.plots(report)
    assert [row[:2] for row in table.rows[:2]] == [["30", "faulty"], ["17", "warning"]]
    assert table.rows[1][table.header.index("50 %")] == report["first_failure"][:10]
    assert [(tile.label, tile.level) for tile in bars.tiles if tile.level] == [("17", 1), ("30", 2)]
    assert [(plot.title, len(plot.curves)) for plot in plots] == [
        ("Bar 30", 1),
        ("Bar 17", 2),
        ("Bar 17: density of the failure time", 1),
    ]
    assert model.urgency(report) > 1 > model.urgency(report_of(model, surveyed())) > 0.5


def test_surveys_beyond_the_limit_leave_out_the_oldest_and_say_so():
    times = FIRST_US + MINUTE * np.arange(5000)
    report, _ = fold(stator('survey_window = "1s"'), **{"bar1.top": (times, np.full(5000, 50.0))})
    assert report["surveys"] == 5000
    assert noted(report, "Only the latest 1,000 surveys")


def test_wet_bars_beyond_the_limit_go_without_a_forecast_and_say_so():
    leaks = [Leak(bar, -9, (20, 20, 20), 1) for bar in range(1, 27)]
    samples = Generator(150, leaks).samples(FIRST_US, range(3))
    bars = report_of(model_of('kind = "stator"\nbars = 150\nfaulty_dmd2 = 1e5\npaths = 200'), samples)["bars"]
    reasons = [bar["failure"]["reason"] for bar in bars.values() if bar["wet"]]
    assert len(reasons) - reasons.count("too_many_wet_bars") == 24


@given(
    seed=st.integers(0, 10**6),
    bars=st.sampled_from([1, 8, 11, 20]),
    missing=st.sampled_from([0, 0.05, 0.3, 0.9]),
    wild=st.sampled_from([0, 0.02, 0.3]),
    digits=st.sampled_from([-1, 0, 6]),
    setting=st.sampled_from(["", PAPER, 'forecast = "best_fit"', "warning_dmd2 = 0.5", "replaced.1 = 2016-06-01"]),
)
def test_any_surveys_give_a_report_that_json_can_hold_and_people_can_see(seed, bars, missing, wild, digits, setting):
    chance, samples = np.random.default_rng(seed), []
    unit = Generator(bars, [LEAK._replace(bar=1)], seed=seed)
    for year in range(chance.integers(1, 7)):
        values = unit.survey(year).round(digits)
        values = np.where(chance.random(values.shape) < wild, 10 ** chance.uniform(-3, 6, values.shape), values)
        samples += samples_of(np.where(chance.random(values.shape) < missing, np.nan, values), year)
    model = model_of(f'kind = "stator"\nbars = {bars}\npaths = 200\n{setting}')
    report, rows = folded(model, samples)
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert all(len(row) == len(table.header) for table in model.tables(report) for row in table.rows)
    assert all(len(curve.values) == len(curve.times_us) > 0 for plot in model.plots(report) for curve in plot.curves)
    assert all(figure.text(report[figure.key]) for figure in model.figures)
    assert math.isfinite(model.urgency(report))
    assert all((np.diff(part.times) > 0).all() for part in rows)


@pytest.mark.parametrize(
    ("channel", "advice"),
    [
        ("bar43.top", "numbered 1 to 42"),
        ("bar7.tpo", "Did you mean top?"),
        ("bar07.top", "Write bar7.top"),
        ("top", "like bar1.top"),
    ],
)
def test_a_wrong_channel_is_explained(channel, advice):
    assert advice in stator().why_not(channel)


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("bars = 501", "bars"),
        ("groups = {}", "groups"),
        ("groups.a = []", "groups.a"),
        ('groups.a = ["a.b"]', "groups.a"),
        ('groups.a = ["Bar"]', "groups.a"),
        ('groups = { a = ["top"], b = ["TOP"] }', "groups.b"),
        (f"groups.a = {json.dumps(list('abcdefghijklm'))}", "groups.a"),
        ("replaced.43 = 2020-01-01", "replaced.43"),
        ("warning_dmd2 = 100", "warning_dmd2"),
        ("faulty_dmd2 = 10", "faulty_dmd2"),
        ("faulty_false_alarm_rate = 0.01", "faulty_false_alarm_rate"),
    ],
)
def test_a_bad_setting_is_named(setting, key):
    with pytest.raises(SettingError) as raised:
        model_of(f'kind = "stator"\n{setting}')
    assert raised.value.key == f"assets.a.{key}"
