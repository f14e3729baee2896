"""A stator's alarm. It is surveyed now and then, so it has no sensor to fall silent."""

from agewatch.assets.rule import CLEARED, CRITICAL, WARNING, Listing, Rule, Values, graded
from agewatch.assets.stator.settings import StatorSettings

SENSORS = ()


def _bars(report: Values, grade: str) -> list[str]:
    return [str(number) for number, bar in report["bars"].items() if bar["grade"] == grade]


def _level(report: Values) -> int | None:
    if report["faulty_bars"] or report["warning_bars"]:
        return CRITICAL if report["faulty_bars"] else WARNING
    # Part of a survey can show that a bar is wet, but not that none is.
    return None if report["provisional"] else CLEARED


def _wording(report: Values) -> str:
    found = [(grade, bars) for grade in ("faulty", "warning") if (bars := _bars(report, grade))]
    sentences = [
        f"Bar {bars[0]} is graded {grade}." if len(bars) == 1 else f"Bars {', '.join(bars)} are graded {grade}."
        for grade, bars in found
    ]
    return " ".join(sentences) or "No bar is graded wet."


def _parts(report: Values) -> list[str]:
    """A faulty bar is wet too, so one that falls back to warning is no news."""
    faulty = _bars(report, "faulty")
    return [f"bar {bar} wet" for bar in faulty + _bars(report, "warning")] + [f"bar {bar} faulty" for bar in faulty]


_BAR_GRADE = graded("bar_grade", Listing(_wording, _parts), _level)


def rules(_settings: StatorSettings) -> tuple[Rule, ...]:
    return (_BAR_GRADE,)
