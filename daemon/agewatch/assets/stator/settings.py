"""A stator's bars and measuring points, and how they are judged."""

import re
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from agewatch.assets.settings import AssetSettings, Moment, Positive
from agewatch.physics import dmd
from agewatch_drivers.settings import Duration, SettingError, any_case

MAX_BARS = 500
MAX_POINTS = 32
MAX_POINTS_A_GROUP = 12
_MAX_SURVEYS = 1000
_MAX_READINGS = 1_000_000

_POINT = re.compile(r"\w[\w-]{0,39}")
_COLUMNS = ("bar", "time", "date")


def fewest_bars(points: int) -> int:
    """Return how many bars must be measured before the spread of so many points can be estimated."""
    return max(2 * points + 4, 8)


class StatorSettings(AssetSettings):
    bars: int = Field(42, ge=1, le=MAX_BARS)
    groups: dict[str, list[str]] = {"collector": ["top", "out", "in"]}
    survey_window: Duration = timedelta(days=7)
    replaced: dict[int, Moment] = {}

    estimate: Annotated[Literal["robust", "all_bars"], any_case()] = "robust"
    warning_false_alarm_rate: float = Field(1e-3, ge=1e-12, le=0.1)
    faulty_false_alarm_rate: float = Field(1e-8, ge=1e-12, le=0.1)
    warning_dmd2: Positive | None = None
    faulty_dmd2: Positive | None = None
    warning_rise_sigmas: Positive = 2

    forecast: Annotated[Literal["posterior", "best_fit"], any_case()] = "posterior"
    growing_leaks_pct: float = Field(30, ge=0, le=100)
    """The share of leaks that are taken to grow, before a bar's surveys tell."""
    next_overhaul: Moment | None = None
    horizon_years: float = Field(40, ge=1, le=100)
    paths: int = Field(1000, ge=200, le=10_000)
    seed: int = Field(0, ge=0)

    @property
    def points(self) -> list[str]:
        return [point for group in self.groups.values() for point in group]

    @property
    def max_surveys(self) -> int:
        """How many of the latest surveys are used, which bounds a fold's time and memory."""
        return min(_MAX_SURVEYS, _MAX_READINGS // (self.bars * len(self.points)))

    def thresholds(self, groups: list[tuple[int, int]]) -> tuple[float, float]:
        """Return the warning and faulty DMD² for a survey whose groups have so many (bars, points)."""
        inside = self.estimate == "all_bars"
        return (
            self.warning_dmd2 or dmd.threshold(self.warning_false_alarm_rate, groups, inside),
            self.faulty_dmd2 or dmd.threshold(self.faulty_false_alarm_rate, groups, inside),
        )

    def full_thresholds(self) -> tuple[float, float] | None:
        """Return the thresholds of a complete survey, or None if even that has too few bars."""
        groups = [(self.bars, len(group)) for group in self.groups.values() if self.bars >= fewest_bars(len(group))]
        return self.thresholds(groups) if groups else None

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if not self.groups or len(self.points) > MAX_POINTS:
            raise SettingError("groups", f'needs 1 to {MAX_POINTS} points, as in {{ collector = ["top", "out"] }}.')
        seen: set[str] = set()
        for name, group in self.groups.items():
            key = f"groups.{name}"
            if not 1 <= len(group) <= MAX_POINTS_A_GROUP:
                raise SettingError(key, f"needs 1 to {MAX_POINTS_A_GROUP} points, not {len(group)}.")
            for point in group:
                if not _POINT.fullmatch(point):
                    raise SettingError(key, f"has the point {point!r}. Use up to 40 letters, digits, _ and -.")
                if point.casefold() in _COLUMNS:
                    raise SettingError(key, f"has the point {point}, which is a column of every sheet. Rename it.")
                if point.casefold() in seen:
                    raise SettingError(key, f"repeats the point {point}. Give each point its own name and one group.")
                seen.add(point.casefold())
        return self

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for bar in self.replaced:
            if not 1 <= bar <= self.bars:
                raise SettingError(f"replaced.{bar}", f"is not a bar. They are numbered 1 to {self.bars}.")
        if self.faulty_false_alarm_rate >= self.warning_false_alarm_rate:
            raise SettingError("faulty_false_alarm_rate", "must be below warning_false_alarm_rate.")
        warning, faulty = self.full_thresholds() or (self.warning_dmd2, self.faulty_dmd2)
        if warning and faulty and warning >= faulty:
            key = "faulty_dmd2" if self.faulty_dmd2 else "warning_dmd2"
            raise SettingError(key, f"leaves warning ({warning:.4g}) no lower than faulty ({faulty:.4g}). Set both.")
        return self
