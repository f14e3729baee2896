"""The health score, after CNAIM 2.1. No conformity with it is claimed.

A kind's `Model.health` gathers what is known into a `Subject`, from its settings and its whole status, aspects
included. `scored` makes the status's `health` of that, and `health_views` shows it. The score keeps no state.

Contains public sector information licensed under the Open Government Licence v3.0.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from agewatch.assets.health_settings import HealthSettings
from agewatch.assets.years import CALENDAR_YEAR_US
from agewatch.physics import health
from agewatch.physics.health import NEW
from agewatch.physics.health_curves import Curve
from agewatch.physics.health_factors import Modifier
from agewatch_drivers.times import DAY_US, to_iso, to_us

YEARS_AHEAD = (0, 2, 5, 10, 15, 20)
AGE = "age"
CURRENT_FOR_US = 365 * DAY_US
"""How long after the asset's latest reading a score may pass for the present one."""
WORN_PCT = 80
SOON_YEARS = 10
"""A remaining life below this is short."""


class Evidence(NamedTuple):
    name: str
    finding: str
    """In words, with its figures and date."""
    modifier: Modifier


class Part(NamedTuple):
    """What is scored on its own. The asset's score is that of its worst part."""

    name: str
    normal_life_years: float
    duty: float = 1.0
    duty_finding: str = "Not known"
    evidence: Sequence[Evidence] = ()
    most_factors: int = 2
    """How many of the evidence's factors count."""


class Subject(NamedTuple):
    curve: Curve
    curve_name: str
    parts: Sequence[Part]
    settings: HealthSettings
    commissioned: datetime | None
    location: float = 1.0
    size: float = 1.0
    """How many times the curve's rate applies, as it does to each kilometre of a cable."""
    notes: Sequence[str] = ()
    despite: Sequence[str] = ()
    """Bad signs that the method weighs lightly or not at all, and that a low score must not hide."""
    doubted: bool = False
    """Whether a sensor that it goes by may be wrong."""


class _Score(NamedTuple):
    part: Part
    life_years: float
    age_years: float
    initial: float
    factor: float
    collar: float
    now: float

    def after(self, years: float) -> float:
        return health.future_score(self.now, self.life_years, self.age_years, years)


def observed(settings: HealthSettings) -> list[Evidence]:
    """Return what an inspection has found, if the settings give it."""
    modifier = Modifier(settings.observed_factor, settings.observed_collar)
    return [] if modifier == Modifier(1) else [Evidence("inspection", "As set in the site file", modifier)]


def short_life(report: Mapping[str, Any]) -> list[str]:
    """Return the entry for `Subject.despite` if most of the life is used or little is forecast, and else none."""
    years = report["forecast"]["remaining_life_years"]["p50"] if report["forecast"] else None
    is_short = (report["life_used_pct"] or 0) >= WORN_PCT or (years is not None and years < SOON_YEARS)
    return ["little life left"] if is_short else []


def scored(subject: Subject, time_us: int) -> dict[str, Any] | None:
    """Return the health on the day of a time, or None if neither the age nor anything of the condition is known."""
    day_us = time_us // DAY_US * DAY_US
    is_dated = subject.commissioned is not None and to_us(subject.commissioned) <= time_us
    if not (is_dated or any(part.evidence for part in subject.parts)):
        return None
    # A unit of unknown age must not score as new.
    age_years = subject.parts[0].normal_life_years / 2
    if subject.commissioned and is_dated:
        age_years = max(day_us - to_us(subject.commissioned), 0) / CALENDAR_YEAR_US
    scores = [_score(subject, part, age_years) for part in subject.parts]
    worst = max(scores, key=lambda score: score.now)
    ahead = [max(score.after(years) for score in scores) for years in YEARS_AHEAD]
    rate = subject.curve.k * subject.size
    notes = list(subject.notes)
    if not is_dated:
        mend = "Correct commissioned, which is after the latest reading" if subject.commissioned else "Set commissioned"
        notes.append(f"The health score assumes an age of {age_years:g} years, half a normal life. {mend}.")
    if despite := list(subject.despite if worst.now < health.END_OF_LIFE else ()):
        notes.append(f"The health score is low despite {' and '.join(despite)}. Do not go by the score alone.")
    if subject.doubted:
        notes.append("The health score rests on a sensor that is in doubt, and may be too high or too low.")
    return {
        "as_of": to_iso(day_us),
        "score": float(worst.now),
        "band": health.band(worst.now),
        "failures_per_year": health.failures_per_year(worst.now, rate),
        "failures_per_year_new": health.failures_per_year(NEW, rate),
        "outage_share": subject.curve.outage_share,
        "curve": subject.curve_name,
        "age_years": age_years if is_dated else None,
        "part": worst.part.name,
        "driven_by": _main_driver(worst),
        "despite": despite,
        "doubted": subject.doubted,
        "drivers": [driver for score in scores for driver in _drivers(subject, score)],
        "future": [
            {"years": years, "score": score, "failures_per_year": health.failures_per_year(score, rate)}
            for years, score in zip(YEARS_AHEAD, ahead, strict=True)
        ],
        "notes": notes,
    }


def _score(subject: Subject, part: Part, age_years: float) -> _Score:
    life_years = part.normal_life_years / (part.duty * subject.location)
    initial = health.initial_score(life_years, age_years)
    factor = health.combine((one.modifier.factor for one in part.evidence), part.most_factors)
    factor *= subject.settings.reliability_factor
    collar = max((one.modifier.collar for one in part.evidence), default=NEW)
    return _Score(part, life_years, age_years, initial, factor, collar, health.current_score(initial, factor, collar))


def _main_driver(score: _Score) -> str:
    """Name the evidence whose collar sets the score, or that adds a quarter to it. Otherwise it is the age."""
    evidence = score.part.evidence
    if score.collar > max(score.initial * score.factor, NEW):
        return max(evidence, key=lambda one: one.modifier.collar).name
    strongest = max(evidence, key=lambda one: one.modifier.factor, default=None)
    return strongest.name if strongest and strongest.modifier.factor >= 1.25 else AGE


def _drivers(subject: Subject, score: _Score) -> list[dict[str, Any]]:
    part, reliability = score.part, subject.settings.reliability_factor
    aged = (
        f"{score.age_years:.1f} years, of {score.life_years:.1f} expected here ({part.normal_life_years:g} is normal). "
        f"That alone scores {score.initial:.2f}"
    )
    found: list[tuple[str, str, float | None, float]] = [
        (AGE, aged, None, NEW),
        ("duty", f"{part.duty_finding}. The normal life is divided by this factor", part.duty, NEW),
    ]
    if subject.location != 1:
        found.append(("location", "The normal life is divided by this factor", subject.location, NEW))
    found += [(one.name, one.finding, *one.modifier) for one in part.evidence]
    if reliability != 1:
        found.append(("make", "As set in the site file", reliability, NEW))
    return [
        {
            "part": part.name,
            "name": name,
            "finding": finding,
            "factor": factor,
            "collar": collar if collar > NEW else None,
        }
        for name, finding, factor, collar in found
    ]
