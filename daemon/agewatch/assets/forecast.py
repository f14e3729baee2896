"""The `forecast` of an asset's status, for every kind that keeps an account of its parts' ageing.

Its inputs are rounded to what can matter, and the last answer is kept, so most live readings only compare a tuple.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from agewatch.assets import duty as duties
from agewatch.assets.account import Account
from agewatch.assets.model import Report, WhatIf
from agewatch.assets.outlook import EXAMPLE_GROWTH_PCT, QUANTILES, notes_on
from agewatch.physics import HOURS_A_YEAR, Floats
from agewatch.physics.life_forecast import HORIZON_YEARS, YEARS, Futures, Law, Spent, project
from agewatch_drivers.times import DAY_US

_SHARES = 0.05, 0.5, 0.95
_CURVE_POINTS = 9
_WEIGHTY_DOUBT = 0.2
_USED_UP = Spent(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)


class Standing(NamedTuple):
    """All that a part's forecast depends on, beside its law and the day."""

    months: bytes
    spent: Spent


def standing(
    duty: duties.Duty,
    account: Account,
    life_h: float,
    initial_h: float,
    service_h: float = 0.0,
    doubts_h: tuple[float, float] = (0.0, 0.0),
    doubt_lasts: bool = False,
) -> Standing | None:
    """Return a part's standing, or None if too little is known.

    `initial_h` is an estimate if there is `service_h` before the first reading, and otherwise given. `doubts_h` is how
    much less and how much more the observed ageing may be.
    """
    known = (account.aged_h + (0.0 if service_h else initial_h)) / life_h
    months = duty.closed + duty.latest
    if not months or (account.observed_h < duties.FIRST_DAY_H and not duty.closed) or math.isnan(initial_h):
        return used_up() if known >= 1 else None
    gaps, past = (account.unobserved_aged_h or 0.0) / life_h, initial_h / life_h if service_h else 0.0
    less, more = (_coarse(hours / account.aged_h) for hours in doubts_h) if any(doubts_h) and account.aged_h else (0, 0)
    known = int(known * 1e4 + 0.5001) / 1e4
    spent = Spent(
        known, _coarse(gaps), _coarse(past), _coarse(service_h / HOURS_A_YEAR), min(less, 1), more, doubt_lasts
    )
    return Standing(months, spent)


def used_up() -> Standing:
    """Return the standing of a part whose life is over, whatever its duty."""
    return Standing(b"", _USED_UP)


def _coarse(value: float) -> float:
    """Round to half a per cent, since an estimate moves a little with every reading."""
    return math.exp(round(200 * math.log(value)) / 200) if value > 1e-5 else 0.0


class Forecaster:
    """Makes the forecast of one asset, and keeps the last one until its inputs change."""

    def __init__(self, parts: Mapping[str, tuple[Law, float]]) -> None:
        """`parts` has each part's law, and its life in aged hours."""
        self._parts = parts
        # It is replaced whole, so threads may share it.
        self._last: tuple[object, Report | None] = None, None

    def __call__(
        self, standings: Mapping[str, Standing | None], time_us: int | None, basis: str, what_if: WhatIf
    ) -> Report | None:
        """Return the forecast of the part that ends first. Callers must not change it."""
        day = (time_us or 0) // DAY_US
        key, (last_key, found) = (standings, day, basis, what_if), self._last
        if key != last_key:
            known = {name: part for name, part in standings.items() if part}
            found = self._work_out(known, day, basis, what_if) if known else None
            self._last = key, found
        return found

    def _work_out(self, standings: Mapping[str, Standing], day: int, basis: str, what_if: WhatIf) -> Report:
        if over := [name for name, part in standings.items() if not part.months]:
            return plain(over[0], dict.fromkeys(QUANTILES, 0.0), basis, ["The life is used up."])
        growth = None if what_if.load_growth_pct is None else math.log1p(what_if.load_growth_pct / 100)

        def run(growth: float | None, believe: bool = False) -> dict[str, Futures]:
            found = {}
            for name, (months, spent) in standings.items():
                law, life_h = self._parts[name]
                taken = spent._replace(doubt_less=0.0, doubt_more=0.0) if believe else spent
                found[name] = project(law, duties.history(months, day), taken, life_h, growth, what_if.ambient_k)
            return found

        futures = run(growth)
        years = {name: one.years_left() for name, one in futures.items()}
        name = min(years, key=lambda name: (np.median(years[name]), -np.median(futures[name].used[:, -1])))
        first, (law, life_h) = futures[name], self._parts[name]
        remaining = _soonest(futures)
        found = plain(name, remaining, basis, []) | _assumed(first, what_if)
        found["parts"] = {name: _years(draws) for name, draws in years.items()}
        found["months_of_year_seen"] = duties.months_of_year_seen(standings[name].months)
        if standings[name].spent.past:
            found["past_aged_h"] = dict(
                zip(QUANTILES, np.quantile(first.past * life_h, _SHARES).round().tolist(), strict=True)
            )
        if first.over_limits_years is not None and first.over_limits_years <= (remaining["p95"] or HORIZON_YEARS):
            found["over_limits_years"] = round(first.over_limits_years, 1)
        found["life_used_pct"] = _curve(np.max([one.used for one in futures.values()], axis=0), remaining["p95"])
        if found["growth_source"] == "assumed" and first.answers_to_load:
            # The range leaves out the largest unknown, so show what it could do.
            found["if_load_grows_years"] = _soonest(run(math.log1p(EXAMPLE_GROWTH_PCT / 100)))
        if standings[name].spent.doubt_more > _WEIGHTY_DOUBT:
            believed = _soonest(run(growth, believe=True))
            found["if_readings_right_years"] = believed if believed != remaining else None
        found["notes"] = notes_on(found, law, first, standings[name].spent)
        return found


def plain(part: str, remaining: Report, basis: str, notes: list[str]) -> Report:
    """Return a forecast with every key, for a remaining life that does not come from a duty."""
    return {
        "remaining_life_years": remaining,
        "governed_by": part,
        "parts": {part: remaining},
        "load_growth_pct": None,
        "ageing_growth_pct": None,
        "growth_source": None,
        "ambient_k": 0.0,
        "months_of_year_seen": None,
        "age_basis": basis,
        "past_aged_h": None,
        "over_limits_years": None,
        "if_load_grows_years": None,
        "if_readings_right_years": None,
        "despite": [],
        "life_used_pct": None,
        "notes": notes,
    }


def earliest(ranges: Collection[Report]) -> Report:
    """Return the least of several remaining lives at each quantile. None is beyond the horizon."""
    return {name: min((one[name] for one in ranges if one[name] is not None), default=None) for name in QUANTILES}


def _years(draws: Floats) -> Report:
    found = np.quantile(draws, _SHARES, method="nearest").tolist()
    return {
        name: round(years, 2) if years <= HORIZON_YEARS else None for name, years in zip(QUANTILES, found, strict=True)
    }


def _soonest(futures: Mapping[str, Futures]) -> Report:
    return _years(np.min([one.years_left() for one in futures.values()], axis=0))


def _assumed(futures: Futures, what_if: WhatIf) -> Report:
    if what_if.load_growth_pct is not None:
        found: Report = {"load_growth_pct": what_if.load_growth_pct, "growth_source": "given"}
    else:
        key = "load_growth_pct" if futures.has_load else "ageing_growth_pct"
        growth_pct = round(100 * math.expm1(max(futures.trend or 0.0, 0.0)), 2)
        found = {key: growth_pct, "growth_source": "assumed" if futures.trend is None else "observed"}
    return found | {"ambient_k": what_if.ambient_k}


def _curve(used: Floats, last_years: float | None) -> Report:
    """Return the life used at some years ahead. It stops at 100 %."""
    years = np.linspace(0, max(HORIZON_YEARS if last_years is None else last_years, 0.1), _CURVE_POINTS)
    edges = np.sort(used, axis=0)[[round(share * (len(used) - 1)) for share in _SHARES]]
    ends = [np.interp(1, edge, YEARS) for edge in edges[1:]]
    years = np.unique(np.minimum([*years, *ends], years[-1]).round(2))
    shares = (np.minimum(100 * np.interp(years, YEARS, edge), 100).round(1).tolist() for edge in edges)
    return {"years": years.tolist(), **dict(zip(QUANTILES, shares, strict=True))}
