"""From a part's monthly ageing to many possible futures of it.

The months are first restated at today's load, by the growth that they show. Their level and seasons are then fitted,
and each draw of that fit is run forward under growth. docs/methods/forecast.md gives the reasons.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.physics import HOURS_A_YEAR, Floats
from agewatch.physics.duty_trend import DRAWS, MONTHS_FOR_TREND, YEARLY_NOISE, Fit, Months, find_step, fit, normal_draws

HORIZON_YEARS = 100
_EDGES = np.concatenate((np.arange(24), np.arange(24, 300, 3), np.arange(300, 12 * HORIZON_YEARS + 1, 12)))
YEARS = _EDGES / 12
"""The instants at which a future is known."""
_STEP_MONTHS, _MIDDLE_YEARS = np.diff(_EDGES), (YEARS[1:] + YEARS[:-1]) / 2
# How often each of the twelve months ahead, or its anniversary, falls in each step.
_CALENDAR = np.add.reduceat(np.tile(np.eye(12), HORIZON_YEARS), _EDGES[:-1], axis=1)

_TEMPERATURES_C = np.arange(-100.0, 400.0)
_LOADS_PU = np.linspace(0, 3, 61)
_LOG_SCALES = np.sinh(np.linspace(-1.8, 1.8, 81))

# Typical sizes, as standard deviations of a logarithm.
_LOAD_SEASON, _LOAD_SLOPE, _LOAD_STEP = 0.12, 0.025, 0.05
_SLOPE_K, _STEP_K = 0.3, 3.0
_RATE_ERROR, _GAP_ERROR, _PAST_ERROR_A_ROOT_YEAR = 0.01, 0.3, 0.15
# The share by which the effect of growth may be misjudged, and more for seasons not seen. It is larger without a load.
_RESPONSE_ERROR, _UNSEEN_RESPONSE_ERROR = 0.035, 0.12
# Seasons are no exact harmonics. This is the error, over their typical size, of extending a few months to a year.
_UNSEEN_ERROR = 0.45
# Ageing happens at the peaks, where the rise is this much above that of a month's effective temperature.
_PEAKS = 1.06
_WALK_YEARS = 5
# A month this far below the busy ones adds nothing, and must not pass for wild scatter.
_IDLE = 4.0
# A month this far below the same month of the year before or after holds a stop.
_STOPPED = 2.0
# Where no load is measured: the share of futures in which a growing load is behind a trend, and its fastest growth.
_LOAD_IS_CAUSE, _FASTEST_GROWTH = 0.75, 0.07
_Z95 = 1.645


class Law(NamedTuple):
    """How a part's ageing answers to heat and to load."""

    rate: Callable[[Floats], Floats]
    """Aged hours an hour, at temperatures in °C."""
    season_k: float
    """The typical standard deviation of that temperature through the seasons."""
    rise_k: Callable[[Floats], Floats] | None = None
    """The steady rise over the surroundings, at loads in per unit."""
    surroundings_c: float = 20.0
    """What that rise is taken to stand on where the load is not measured."""
    limits: tuple[float, float] | None = None
    """The highest load and temperature of normal loading."""
    feels_ambient: bool = True


class History(NamedTuple):
    """A value for each month that was observed, oldest first."""

    ago_years: Floats
    hours: Floats
    log_rate: Floats
    load_pu: Floats
    """The mean while there was a load, or 0."""
    ageing_load_pu: Floats
    """The mean weighted by ageing, which is nearer to the peaks."""


class Spent(NamedTuple):
    """The life that is gone, in shares of the whole."""

    known: float
    """Observed, or given."""
    gaps: float
    past: float
    """Estimated for the `past_years` of service before the first reading."""
    past_years: float
    doubt_less: float
    doubt_more: float
    """With `doubt_less`, the share by which the observed ageing may be wrong."""
    doubt_lasts: bool


class Futures(NamedTuple):
    used: Floats
    """The share of the life used at each of `YEARS`, a row a draw."""
    past: Floats
    """Each draw's share that was used before the first reading."""
    has_load: bool
    trend: float | None
    """The yearly change in the logarithm of the load, or without one of the ageing rate. None if it is too early."""
    step_ago_years: float | None
    over_limits_years: float | None
    """When the hottest month as a whole passes the limits."""
    answers_to_load: bool

    def years_left(self) -> Floats:
        """Return each draw's remaining life; twice the horizon where it lies beyond."""
        after = np.maximum((self.used >= 1).argmax(axis=1), 1)
        low, high = self.used[np.arange(DRAWS), after - 1], self.used[np.arange(DRAWS), after]
        years = YEARS[after - 1] + np.diff(YEARS)[after - 1] * np.maximum(1 - low, 0) / np.maximum(high - low, 1e-300)
        return np.where(self.used[:, -1] >= 1, years, 2.0 * HORIZON_YEARS)


def project(
    law: Law, history: History, spent: Spent, life_h: float, growth: float | None = None, ambient_k: float = 0.0
) -> Futures:
    """Return possible futures of a part.

    `growth` is the yearly change in the logarithm of the load. Without it the observed trend goes on, unless it falls.
    `ambient_k` is added to the temperatures to come.
    """
    log_rates = np.log(law.rate(_TEMPERATURES_C))

    def log_rate_at(temperature_c: Floats) -> Floats:
        return np.interp(temperature_c, _TEMPERATURES_C, log_rates)

    def heated(temperature_c: Floats, load_pu: Floats, log_scale: Floats) -> Floats:
        return temperature_c + (
            law.rise_k(load_pu * np.exp(log_scale)) - law.rise_k(load_pu) if law.rise_k else 0 * log_scale
        )

    def implied_load(temperature_c: Floats) -> Floats:
        if not law.rise_k:
            return 0 * temperature_c
        return np.interp(_PEAKS * (temperature_c - law.surroundings_c), law.rise_k(_LOADS_PU), _LOADS_PU)

    has_load = bool(history.hours @ (history.load_pu > 0) > history.hours.sum() / 2)
    typical_c = np.interp(np.median(history.log_rate, keepdims=True), log_rates, _TEMPERATURES_C)
    per_k = max(float(np.ptp(log_rate_at(typical_c + np.array([-0.5, 0.5])))), 1e-3)
    # A load that is not measured can grow as much as one that is.
    typical_k = heated(typical_c, implied_load(typical_c), np.array(_LOAD_SLOPE)) - typical_c
    slope_k = max(typical_k.item(), _SLOPE_K)
    history, months, step_ago_years, course = _trend(history, has_load, law.season_k, slope_k, per_k)
    slopes = course.slope if course else None
    trend = None if slopes is None else float(slopes.mean())

    # Restate each month as it would be today.
    log_rate, load_pu = history.log_rate, history.ageing_load_pu
    past_growth = (growth or 0.0) if trend is None else trend
    if trend is not None and not has_load:
        log_rate, past_growth = log_rate + months.ago_years * trend, 0.0
    temperature_c = np.interp(log_rate, log_rates, _TEMPERATURES_C)
    if not has_load:
        load_pu = implied_load(temperature_c)
    since = months.ago_years * past_growth - months.before_step * (course.step if course and has_load else 0.0)
    temperature_c = heated(temperature_c, load_pu, since)
    log_rate, load_pu = log_rate_at(temperature_c), load_pu * np.exp(since)
    running, stopped = _without_stops(months, log_rate)
    duty = fit(months, running, law.season_k * per_k, 0.0, stream=1)
    # The fit is of logarithms, and ageing goes by the mean, which scatter raises.
    rates = np.exp(duty.year_ahead) * (months.hours @ np.exp(running)) / (months.hours @ np.exp(duty.fitted))
    rate_z, response_z, gap_z, past_z, doubt_z, stop_z, cause_z = normal_draws(2, 7).T
    if stops := (np.diff(stopped, prepend=False) & stopped).sum():
        # One stop may have been the only one; the others come again about as often as they did.
        saved = (months.hours @ np.exp(running)) / (months.hours @ np.exp(log_rate)) - 1
        rates /= 1 + saved * np.maximum(1 - 1 / stops + stop_z[:, None] / np.sqrt(stops), 0)
    seen = np.average(np.exp(log_rate - duty.step * months.before_step), weights=months.hours)
    year_over_seen = rates.mean(axis=1) / seen

    # How the logarithm of the rate answers to that of the load, over the months since any step.
    present = months.before_step == 0
    temperature_c, load_pu, hours = temperature_c[present], load_pu[present], months.hours[present]
    today = np.log(np.exp(log_rate_at(temperature_c)) @ hours)
    scaled_c = heated(temperature_c + ambient_k * law.feels_ambient, load_pu, _LOG_SCALES[:, None])
    response = np.log(np.exp(log_rate_at(scaled_c)) @ hours) - today
    unscaled, nudged = np.interp([0, 0.01], _LOG_SCALES, response)
    per_trend = (nudged - unscaled) / 0.01 if has_load else 1.0

    onward = np.zeros(DRAWS) if slopes is None else np.maximum(slopes, 0)
    if growth is not None:
        onward[:] = growth if law.rise_k else 0.0
    by_load, drift = has_load or growth is not None, np.zeros(DRAWS)
    if not by_load:
        onward, drift = _causes(onward, response - unscaled, months.ago_years[0], cause_z)
    change = np.interp(np.outer(onward, _MIDDLE_YEARS), _LOG_SCALES, response) + np.outer(drift, _MIDDLE_YEARS)
    unseen = max(1 - months.hours.sum() / HOURS_A_YEAR, 0)
    response_error = (_RESPONSE_ERROR + _UNSEEN_RESPONSE_ERROR * unseen) * (1 if has_load else 3)
    change *= np.exp(response_error * response_z[:, None])
    level_error = np.hypot(_RATE_ERROR, YEARLY_NOISE * duty.noise / np.sqrt(max(hours.sum() / HOURS_A_YEAR, 1)))
    level_error = np.hypot(level_error, _UNSEEN_ERROR * unseen * law.season_k * per_k)
    change += (level_error * rate_z)[:, None] + _scatter(duty.noise, duty.walk)
    if slopes is not None:
        # A steeper trend than the one that the months were restated by also means a higher level today.
        change += ((slopes - slopes.mean()) * per_trend * np.average(months.ago_years[present], weights=hours))[:, None]

    # Doubts can span powers of ten, so the harsher explanations are spaced by ratio.
    place = np.clip(doubt_z / _Z95, -1, 1)
    doubt = np.where(place > 0, (1 + spent.doubt_more) ** place - 1, place * spent.doubt_less)
    recent = months.ago_years <= months.ago_years[-1] + 1
    aged_h = months.hours * np.exp(history.log_rate)
    # A doubt that lasts is about the latest readings, which the future is drawn from.
    future_doubt = doubt * (aged_h.sum() / aged_h[recent].sum() if spent.doubt_lasts else 1.0)
    steps = (rates @ _CALENDAR) * np.exp(np.minimum(change, 50)) * np.maximum(1 + future_doubt, 0.05)[:, None]

    past = spent.past * year_over_seen * (1 + doubt) * _past_factor(past_z, spent.past_years, (trend or 0) * per_trend)
    gaps = spent.gaps * year_over_seen * (1 + doubt) * np.exp(_GAP_ERROR * gap_z)
    start = spent.known + doubt * min(spent.known, aged_h.sum() / life_h) + gaps + past
    used = np.column_stack((start, steps * (HOURS_A_YEAR / 12 / life_h))).cumsum(axis=1)

    over_limits_years = None
    if law.limits and by_load:
        over = (load_pu.max() * np.exp(_LOG_SCALES) > law.limits[0]) | (scaled_c.max(axis=1) > law.limits[1])
        reached = np.interp(np.median(onward) * YEARS, _LOG_SCALES, over) >= 0.5
        over_limits_years = float(YEARS[reached.argmax()]) if reached.any() else None
    return Futures(used, past, has_load, trend, step_ago_years, over_limits_years, bool(nudged > unscaled + 1e-9))


def _trend(
    history: History, has_load: bool, season_k: float, slope_k: float, per_k: float
) -> tuple[History, Months, float | None, Fit | None]:
    """Return the months to go by, without a step's own; when that was; and the fit, if a trend can be told."""
    months = Months(history.ago_years, history.hours, np.zeros(len(history.hours)))
    values, usable = _without_idle(history.log_rate), history.hours > 0
    season, slope, least_step = season_k * per_k, slope_k * per_k, _STEP_K * per_k
    if has_load:
        values, usable = np.log(np.maximum(history.load_pu, 1e-9)), history.load_pu > 0
        season, slope, least_step = _LOAD_SEASON, _LOAD_SLOPE, _LOAD_STEP
    step = find_step(Months(*(column[usable] for column in months)), values[usable], least_step)
    if step is not None and not has_load and months.ago_years[step] < 1 and values[-2] > history.log_rate[-2]:
        # It has gone idle, and is expected back.
        step = None
    step_ago_years, kept = None, history.hours > 0
    if step is not None:
        step_ago_years = float(months.ago_years[usable][step])
        months = months._replace(before_step=(months.ago_years > step_ago_years).astype(np.float64))
        kept = months.ago_years != step_ago_years
    course, (running, stopped) = None, _without_stops(months, history.log_rate)
    # A month with a stop has its load from too few hours.
    values, usable = (values, usable & ~stopped) if has_load else (running, usable)
    if usable.sum() >= MONTHS_FOR_TREND or (usable.sum() >= 6 and np.ptp(months.ago_years[usable]) >= 2):
        usable &= kept
        course = fit(Months(*(column[usable] for column in months)), values[usable], season, slope, stream=0)
    history, months = History(*(column[kept] for column in history)), Months(*(column[kept] for column in months))
    return history, months, step_ago_years, course


def _without_idle(log_rate: Floats) -> Floats:
    floored: Floats = np.maximum(log_rate, np.quantile(log_rate, 0.75) - _IDLE)
    return floored


def _without_stops(months: Months, log_rate: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the months as if the unit had not been stopped, and which of them hold a stop.

    Left in, one overhaul would pass for scatter so wild that nothing could be said. A stop at the same time of every
    year is a season, and stays.
    """
    is_peer = abs(abs(np.subtract.outer(months.ago_years, months.ago_years)) - 1) < 1 / 24
    is_peer &= np.equal.outer(months.before_step, months.before_step)
    usual = np.where(is_peer, log_rate, -np.inf).max(axis=1)
    # The cap keeps one overload from making stops of its neighbouring years.
    stopped = np.pad(log_rate < np.minimum(usual, np.quantile(log_rate, 0.75)) - _STOPPED, 1)
    # A stop begins and ends within the months beside it.
    touched = stopped[:-2] | stopped[1:-1] | stopped[2:]
    running = np.where(touched, np.maximum(log_rate, usual), log_rate)
    return _without_idle(running), stopped[1:-1]


def _causes(slopes: Floats, response: Floats, span_years: float, normals: Floats) -> tuple[Floats, Floats]:
    """Split each draw of the ageing rate's trend into a growth of the load, and a drift that is left over.

    Heat outruns a growing load, so the same trend ends a life sooner if that is its cause.
    """
    span_years = max(span_years, 1.0)
    growth = np.clip(-np.interp(-slopes * span_years, response, _LOG_SCALES) / span_years, 0, _FASTEST_GROWTH)
    growth *= (normals < np.quantile(normals, _LOAD_IS_CAUSE)) & (slopes > 0)
    return growth, slopes + np.interp(-growth * span_years, _LOG_SCALES, response) / span_years


def _scatter(noise: Floats, walk: Floats) -> Floats:
    """Return what chance adds to the logarithm of the rate in each step to come."""
    spread = noise[:, None] / np.sqrt(_STEP_MONTHS)
    strides = normal_draws(3, len(_STEP_MONTHS)) * np.sqrt(np.diff(np.minimum(YEARS, _WALK_YEARS)))
    scatter: Floats = spread * (normal_draws(4, len(_STEP_MONTHS)) - spread / 2) + walk[:, None] * strides.cumsum(
        axis=1
    )
    return scatter


def _past_factor(normals: Floats, years: float, slope: float) -> Floats:
    """Return draws of the past's ageing over its estimate. `slope` is the yearly rise in the rate's logarithm.

    The duty may have been higher or lower. If it is rising, the lower end reaches what that rise implies for the past.
    """
    spread, rise = _PAST_ERROR_A_ROOT_YEAR * np.sqrt(years), max(slope * years, 1e-9)
    implied = -np.log(-np.expm1(-rise) / rise)
    factors: Floats = np.exp(normals * np.where(normals < 0, spread + implied / _Z95, spread))
    return factors
