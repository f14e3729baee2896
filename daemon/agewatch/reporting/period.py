"""What happened to an asset between two times, from segments of its rows of which none crosses either time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agewatch.assets.model import Report
from agewatch.assets.rule import CLEARED, CRITICAL, LEVELS, Rule
from agewatch.ledger import outline
from agewatch.ledger.outline import Segments
from agewatch.ledger.replay import AnyModel
from agewatch.web.condition import Condition
from agewatch.web.wording import time_of
from agewatch_drivers.readings import Times, Values
from agewatch_drivers.times import HOUR_US

_UNITS = {"c": "°C", "k": "K", "kpa": "kPa", "pct": "%"}
"""By the end of a field's name."""


class Ageing(NamedTuple):
    """What one part of one unit used while it was observed."""

    part: str
    replaced_at: str | None
    """When the unit was replaced, if it has been."""
    aged_h: float
    life_pct: float | None


class Excursion(NamedTuple):
    """The worst value that an alarm's quantity reached beyond its limits, however briefly."""

    name: str
    level: str
    value: float
    limit: float
    between_us: tuple[int, int]
    unit: str


class Extremes(NamedTuple):
    label: str
    unit: str
    low: float
    high: float


class _Account(NamedTuple):
    """One unit's running totals."""

    times: Times
    unobserved_h: Values
    aged_h: Values
    """A row for each field."""


def life_used(
    asset: Condition, segments: Segments, span_us: tuple[int, int], events_us: Sequence[int], state: object
) -> tuple[float, list[Ageing]]:
    """Return the observed hours of a period, and the ageing in them.

    `events_us` are the times of the logbook's events, and `state` is any state of the model that has aged.
    """
    fields = outline.ageing(outline.kept(asset.model))
    observed_h, found, unit_since_us = 0.0, [], 0
    for unit in [*asset.report["previous_units"], asset.report]:
        replaced_at = unit.get("replaced_at")
        last_us = time_of(replaced_at) - 1 if replaced_at else time_of(unit["as_of"])
        model = asset.model.at(last_us)
        account = _account(segments, fields, (unit_since_us, last_us), unit)
        _rescale(account, fields, asset.model, (unit_since_us, last_us), state)
        unit_observed_h, aged_h = _within(account, span_us, events_us)
        observed_h, unit_since_us = observed_h + unit_observed_h, last_us + 1
        lives_h = {wear.part: wear.life_h for wear in model.wear(unit)}
        for field, hours in zip(fields, aged_h.tolist(), strict=True):
            # Plain `aged_h` is that of the first part.
            part = field.removesuffix("aged_h").rstrip("_") or next(iter(lives_h), "")
            # The observed time is the first part's. Another that did not age had no readings, and is not known.
            if (hours or (unit_observed_h and field == fields[0])) and np.isfinite(hours):
                found.append(Ageing(part, replaced_at, hours, 100 * hours / lives_h[part] if part in lives_h else None))
    return observed_h, found


def _account(segments: Segments, fields: list[str], unit_us: tuple[int, int], unit: Report) -> _Account:
    times = segments["time_us"].ravel()
    own = (times >= unit_us[0]) & (times <= unit_us[1])
    aged_h = segments["aged_h"].transpose(1, 0, 2).reshape(len(fields), len(times))
    account = _Account(times[own], segments["unobserved_h"].ravel()[own], aged_h[:, own])
    if "replaced_at" not in unit or not own.any() or account.times[-1] < time_of(unit["as_of"]):
        return account
    # The last values held for a while, which only the unit's closing account shows.
    closing_h = np.array([unit.get(field) for field in fields], float)
    return _Account(
        np.append(account.times, unit_us[1]),
        np.append(account.unobserved_h, unit.get("unobserved_h", 0.0)),
        np.column_stack((account.aged_h, closing_h)),
    )


def _rescale(account: _Account, fields: list[str], model: AnyModel, unit_us: tuple[int, int], state: object) -> None:
    """A change of settings may restate the hours so far at another reference. Restate the earlier rows alike."""
    for era in model.eras:
        if unit_us[0] < era.since_us <= unit_us[1]:
            before = model.at(era.since_us - 1)
            old, new = before.report(state), era.model.report(era.model.carry_over(state, before))
            factors = [new[field] / old[field] if old.get(field) else 1.0 for field in fields]
            account.aged_h[:, account.times < era.since_us] *= np.array(factors)[:, None]


def _within(account: _Account, span_us: tuple[int, int], events_us: Sequence[int]) -> tuple[float, Values]:
    """Add up the steps from row to row. Values hold from a step's start, so its observed part comes first."""
    starts, stops = account.times[:-1].copy(), account.times[1:]
    unobserved_h, aged_h = np.diff(account.unobserved_h), np.diff(account.aged_h)
    for event_us in events_us:
        for step in np.flatnonzero((starts < event_us) & (event_us <= stops)):
            # An event such as an overhaul starts a part's account again from zero.
            renewed = account.aged_h[:, step + 1] < account.aged_h[:, step] / 2
            aged_h[renewed, step] = account.aged_h[renewed, step + 1]
            if renewed[:1].any():
                starts[step], unobserved_h[step] = event_us, account.unobserved_h[step + 1]
    observed_us = np.maximum(stops - starts - np.round(unobserved_h * HOUR_US).astype(np.int64), 0)
    inside_us = np.clip(starts + observed_us, *span_us) - np.clip(starts, *span_us)
    # A doubt that is settled amends the account even in a step that was not observed.
    whole = (span_us[0] < stops) & (stops <= span_us[1])
    share = np.where(observed_us > 0, inside_us / np.maximum(observed_us, 1), whole)
    return float(inside_us.sum() / HOUR_US), aged_h[:, share > 0] @ share[share > 0]


def inside(segments: Segments, span_us: tuple[int, int]) -> Segments:
    first_us = segments["time_us"][:, 0]
    return segments[(first_us >= span_us[0]) & (first_us < span_us[1])]


def excursions(model: AnyModel, segments: Segments, rules: Iterable[Rule]) -> list[Excursion]:
    """Return where the rows went beyond the limits of transient alarms, whether or not those were raised."""
    fields, watched, found = outline.kept(model), outline.watched(model), []
    for rule in (rule for rule in rules if rule.name in watched):
        values = segments["low" if rule.falling else "high"][:, fields.index(watched[rule.name])]
        if np.isnan(values).all():
            continue
        at = np.nanargmin(values) if rule.falling else np.nanargmax(values)
        if level := rule.level(values[at], CLEARED):
            limit = rule.critical if level == CRITICAL else rule.warning
            first_us, last_us = segments["time_us"][at].tolist()
            unit = _UNITS.get(watched[rule.name].rpartition("_")[2], "")
            found.append(
                Excursion(rule.name, LEVELS[level], float(values[at]), limit or 0.0, (first_us, last_us), unit)
            )
    return sorted(found, key=lambda excursion: -LEVELS.index(excursion.level))


def extremes(model: AnyModel, segments: Segments) -> Mapping[str, Extremes]:
    """Return the lowest and the highest of each charted field that has a value."""
    fields, found = outline.kept(model), {}
    lows, highs = np.fmin.reduce(segments["low"], initial=np.inf), np.fmax.reduce(segments["high"], initial=-np.inf)
    for chart in model.charts:
        for field, label in chart.fields.items():
            if np.isfinite(high := highs[fields.index(field)]):
                title = label if label == chart.title else f"{chart.title}: {label}"
                found[field] = Extremes(title, chart.unit, float(lows[fields.index(field)]), float(high))
    return found
