"""What an alarm watches, and when it is raised. Each kind lists its rules in `Model.alarm_rules`."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from operator import itemgetter
from typing import Any, NamedTuple

CLEARED, WARNING, CRITICAL = range(3)
LEVELS = ("cleared", "warning", "critical")

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Listing:
    """The wording of an alarm about several parts. A further part counts as a rise, and so ends an acknowledgement."""

    words: Callable[[Values], str]
    parts: Callable[[Values], Iterable[str]]

    def __call__(self, values: Values) -> str:
        return self.words(values)


class Rule(NamedTuple):
    name: str
    wording: str | Callable[[Values], str]
    """Either a format for the value, or a function that gives the whole message and so may name parts of the asset.

    Any change of such a message is an event, since it means that other parts are at fault.
    """
    value: Callable[[Values], float | None]
    """None where it is not known, which leaves the alarm as it is."""
    warning: float | None = None
    critical: float | None = None
    hysteresis: float = 0.0
    delay: timedelta = timedelta()
    clear_delay: timedelta | None = None
    """The same as `delay` if None."""
    falling: bool = False
    """Whether it is low values that are bad."""
    passing: bool = False
    """True for what comes and goes, like heat: it is judged on the rows of recent readings, by their own times.

    Anything else is a condition of the asset, and is judged on its report, however old the readings are.
    """
    graded: bool = False
    """Whether the value is itself the level, so that there are no thresholds to set."""

    def level(self, value: float, present: int) -> int:
        """Return the level of a value. One that has been reached is kept within the hysteresis."""
        for level, threshold in ((CRITICAL, self.critical), (WARNING, self.warning)):
            if threshold is not None:
                beyond = threshold - value if self.falling else value - threshold
                if beyond >= (-self.hysteresis if present >= level else 0):
                    return level
        return CLEARED

    def parts(self, values: Values) -> tuple[str, ...]:
        """Return what the alarm is about, if it can be about several things at once."""
        return tuple(dict.fromkeys(self.wording.parts(values))) if isinstance(self.wording, Listing) else ()

    def message(self, level: int, value: float, values: Values) -> str:
        if callable(self.wording):
            return self.wording(values)
        if math.isinf(value):
            return "Nothing points to it any more."
        threshold = (None, self.warning, self.critical)[level]
        said = self.wording.format(value) + ("." if threshold is None else f" ({LEVELS[level]} at {threshold:g}).")
        if threshold is not None and self.level(value, CLEARED) < level:
            said += " It had reached that earlier."
        doubts = unsettled(values, lasting=self.passing) if level else []
        named = ", ".join(dict.fromkeys(f"{doubt['channel']} ({doubt['check']})" for doubt in doubts))
        return f"{said} In doubt: {named}.{' The figure may be too high.' * self.passing}" if named else said


def graded(
    name: str, wording: Callable[[Values], str], level: Callable[[Values], float | None], delay: timedelta = timedelta()
) -> Rule:
    return Rule(name, wording, level, WARNING, CRITICAL, delay=delay, graded=True)


LIFE_USED = Rule("life_used", "{:.1f} % of the life is used", itemgetter("life_used_pct"), 80, 100, 2)


def unsettled(report: Values, *, lasting: bool = False) -> list[Values]:
    """Return an asset's doubts that last, and unless `lasting` also those that have ended and weigh on the account."""
    doubts = report.get("doubts") or ()
    return [doubt for doubt in doubts if doubt["until"] is None or (doubt["weighs"] and not lasting)]


def _sensors_to_look_at(report: Values) -> str:
    doubts = sorted(unsettled(report), key=lambda doubt: (doubt["until"] is None, doubt["since"]), reverse=True)
    sentences = [
        f"From {doubt['since']} to {doubt['until']}, not yet settled: {doubt['message']}"
        if doubt["until"]
        else f"Since {doubt['since']}: {doubt['message']}"
        for doubt in doubts[:3]
    ]
    more = f" And {len(doubts) - 3} more." if len(doubts) > 3 else ""
    return " ".join(sentences) + more or "No sensor is in doubt."


def _doubted(report: Values) -> list[str]:
    return [f"{doubt['channel']} {doubt['check']}" for doubt in unsettled(report)]


SENSOR = graded(
    "sensor", Listing(_sensors_to_look_at, _doubted), lambda report: WARNING if unsettled(report) else CLEARED
)
"""Every kind has this alarm."""
