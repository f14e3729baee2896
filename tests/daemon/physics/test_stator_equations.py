import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from agewatch.physics import distributions, dmd, failure_time, fick, robust

CORRELATED = np.full((3, 3), 0.6) + 0.4 * np.eye(3)


def normal_bars(seed, *shape):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), CORRELATED, shape)


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        # Σ = [[4, 1], [1, 1]] has the inverse [[1, −1], [−1, 4]] / 3, so the distance is (a² − 2ab + 4b²) / 3.
        ((4, 1), 4),
        ((2, 3), 28 / 3),
        ((3, -1), 3),
        ((-1, -2), 0),
        # With b missing or over 3σ low it is a² / 4.
        ((3, np.nan), 2.25),
        ((3, -3.5), 2.25),
        ((-7, -4), 0),
        ((np.nan, np.nan), np.nan),
    ],
)
def test_dmd2_matches_a_case_worked_on_paper(shift, expected):
    assert dmd.dmd2(np.array([shift], float), np.array([[4.0, 1], [1, 1]]))[0] == pytest.approx(expected, nan_ok=True)


@given(st.lists(st.floats(-10, 10), min_size=3, max_size=3), st.floats(-100, -3.01), st.floats(-0.45, 0.95))
def test_a_point_that_reads_far_too_low_never_raises_the_score(shift, low, correlation):
    covariance = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
    before, after = dmd.dmd2(np.array([shift, [*shift[:2], low]]), covariance)
    assert after <= before + 1e-9


@given(st.floats(0, 1), st.floats(0.5, 250), st.floats(0.5, 6))
def test_beta_distribution_matches_scipy(x, a, b):
    assert distributions.beta_cdf(x, a, b) == pytest.approx(special.betainc(a, b, x), rel=1e-9, abs=1e-290)


@given(st.floats(0, 300), st.integers(1, 70))
def test_chi_square_tail_matches_scipy(x, freedom):
    assert distributions.chi_square_tail(x, freedom) == pytest.approx(stats.chi2.sf(x, freedom), rel=1e-9)


@pytest.mark.parametrize(("bars", "points"), [(42, 3), (10, 3), (8, 1), (500, 12)])
@pytest.mark.parametrize("rate", [1e-3, 1e-8])
def test_thresholds_are_the_quantiles_of_hotelling_and_of_wilks(bars, points, rate):
    others = bars - 1
    hotelling = stats.f.isf(2 * rate, points, others - points) * points * (others**2 - 1) / others / (others - points)
    wilks = stats.beta.isf(2 * rate, points / 2, (bars - points - 1) / 2) * others**2 / bars
    assert dmd.threshold(rate, [(bars, points)], inside=False) == pytest.approx(hotelling, rel=1e-6)
    assert dmd.threshold(rate, [(bars, points)], inside=True) == pytest.approx(wilks, rel=1e-6)
    assert dmd.threshold(2 * rate, [(bars, points)] * 2, inside=False) == pytest.approx(hotelling, rel=1e-6)


def test_a_distance_from_the_others_converts_to_the_one_among_all_bars():
    values = normal_bars(0, 42)
    values[0] += 8

    def from_(rows):
        shift = values[0] - rows.mean(axis=0)
        return shift @ np.linalg.solve(np.cov(rows.T), shift)

    assert dmd.among_all(from_(values[1:]), 42) == pytest.approx(from_(values))
    assert dmd.from_others(from_(values), 42) == pytest.approx(from_(values[1:]))


def test_the_robust_estimate_is_that_of_the_dry_bars_within_3_percent():
    ratios = []
    for seed in range(200):
        values = normal_bars(seed, 42)
        values[:8] += 8
        found = robust.from_typical(values, 1e-6)
        assert not found.typical[:8].any()
        ratios.append(np.trace(found.covariance) / np.trace(np.cov(values[8:].T)))
    assert np.mean(ratios) == pytest.approx(1.01, abs=0.02)


def test_the_normality_test_rejects_one_normal_sample_in_twenty_and_most_skewed_ones():
    normal = [distributions.normality_p(normal_bars(seed, 42)) < 0.05 for seed in range(500)]
    skewed = [distributions.normality_p(np.exp(normal_bars(seed, 42))) < 0.05 for seed in range(50)]
    assert 0.025 < np.mean(normal) < 0.09
    assert np.mean(skewed) > 0.9
    assert distributions.normality_p(np.ones((42, 3))) is None


def test_drawn_precisions_give_the_distance_its_sampling_distribution():
    shift, chance = np.array([5.0, 1, 3]), np.random.default_rng(0)
    estimated = shift @ np.linalg.solve(CORRELATED, shift)
    likely = shift @ failure_time.likely_precisions(chance, CORRELATED, 20, 4000) @ shift
    resampled = shift @ failure_time.resampled_precisions(chance, CORRELATED, 21, 4000) @ shift
    assert stats.kstest(20 * likely / estimated, stats.chi2(18).cdf).pvalue > 0.01
    assert stats.kstest(20 * estimated / resampled, stats.chi2(18).cdf).pvalue > 0.01


def test_dry_bars_tell_noise_from_lasting_differences_despite_gaps():
    offsets = 50 + 5 * normal_bars(0, 6, 1)
    values = offsets + normal_bars(1, 400) + 0.2 * normal_bars(2, 6, 400)
    values[np.random.default_rng(3).random(values.shape) < 0.1] = np.nan
    dry = failure_time.dry_bars(values, 1e-6)
    assert dry.noise == pytest.approx(0.04 * CORRELATED, rel=0.15)
    assert dry.total == pytest.approx(1.04 * CORRELATED, rel=0.2)
    # Four standard errors of the difference of two means of 290 readings.
    assert np.diff(dry.offsets, axis=0) == pytest.approx(np.diff(offsets[:, 0], axis=0), abs=0.07)
    assert 390 < dry.freedom < 450


def test_a_crossing_is_interpolated_and_may_be_at_once_or_never():
    paths = np.array([[1.0, 16, 49], [30, 40, 50], [1, 2, 3]])
    assert failure_time.first_crossings(np.array([0.0, 1, 4]), paths, 25).tolist() == [2, 0, np.inf]


def test_the_density_of_failure_times_is_that_of_their_distribution():
    law = stats.lognorm(0.4, scale=5)
    crossings = np.concatenate([law.ppf(np.linspace(0, 1, 7002)[1:-1]), np.zeros(1000), np.full(2000, np.inf)])
    found = failure_time.density(crossings)
    expected = 0.7 * np.diff(law.cdf(found.bin_years * np.arange(25))) / found.bin_years
    assert found.per_year == pytest.approx(expected, abs=1e-3)
    assert (found.p_already, found.p_later) == pytest.approx((0.1, 0.2 + 0.7 * law.sf(24 * found.bin_years)), abs=1e-3)
    assert failure_time.density(np.array([0, np.inf])) is None


@given(st.floats(0.03, 1.2), st.floats(-3, 3.8), st.floats(3, 40))
def test_noise_free_shifts_give_back_a_k_and_the_onset(k, onset, size):
    years, amplitude = np.array([0, 1, 2.5, 4, 5, 6, 7.5]), size * np.array([1, 0.7, 0.2])
    shifts = np.outer(1 - np.exp(-k * np.maximum(years - onset, 0) ** 0.75), amplitude)
    found = fick.History(years, shifts, CORRELATED, CORRELATED).best_fit()
    assert found.amplitude[0] == pytest.approx(amplitude, rel=1e-4)
    assert (found.k[0], found.onset[0]) == pytest.approx((k, onset), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_fit_to_noisy_shifts_is_as_good_as_scipys(seed):
    years = np.arange(8.0)

    def curve(t, a, k, onset):
        return a * (1 - np.exp(-k * np.maximum(t - onset, 0) ** 0.75))

    shifts = curve(years, 10, 0.3, 1.4) + np.random.default_rng(seed).normal(0, 0.2, 8)
    theirs, _ = optimize.curve_fit(curve, years, shifts, (10, 0.3, 1.4))
    ours = fick.History(years, shifts[:, None], np.eye(1), np.eye(1)).best_fit().shifts(years).ravel()
    assert ((ours - shifts) ** 2).sum() <= ((curve(years, *theirs) - shifts) ** 2).sum() * 1.001


def test_likely_curves_are_as_tight_as_the_readings_are_precise():
    years, later = np.arange(6.0), np.array([9.0])
    shifts = 0.5 + np.outer(fick.uptake(years, 0.2, 1.3), [12, 9, 7])
    spreads = []
    for noise in (1e-2, 1e-4):
        history = fick.History(years, shifts, noise**2 * CORRELATED, CORRELATED)
        drawn = history.likely_curves(np.random.default_rng(0), 1000).shifts(later)[:, 0, 0]
        assert abs(drawn.mean() - 0.5 - 12 * fick.uptake(9, 0.2, 1.3)) < drawn.std() / 2
        spreads.append(drawn.std())
    assert spreads[0] / spreads[1] == pytest.approx(100, rel=0.3)
