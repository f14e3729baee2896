"""What is marked along a chart's time axis. Places are in hundredths of the plot's width, as in `drawing`."""

from typing import Any, NamedTuple

from agewatch.assets.model import Report
from agewatch.store.entries import IMPORT, UNDO
from agewatch.web.past import reach_us
from agewatch.web.wording import time_of

_NARROWEST = 0.5
# The room that a pin's label needs on a phone.
_PINS_APART = 9


class Pin(NamedTuple):
    """Entries of the logbook that begin at about one place."""

    left: float
    right: float
    entries: list[dict[str, Any]]


def doubted(report: Report, span_us: tuple[int, int]) -> list[tuple[float, float]]:
    """Return the left edge and the width of each stretch in which some sensor is doubted."""
    stretches: list[tuple[float, float]] = []
    for since_us, until_us in sorted(
        (time_of(doubt["since"]), time_of(doubt["until"] or report["as_of"])) for doubt in report["doubts"]
    ):
        if since_us <= span_us[1] and until_us > span_us[0]:
            left = min(_place(since_us, span_us), 100 - _NARROWEST)
            right = max(_place(until_us, span_us), left + _NARROWEST)
            if stretches and left <= stretches[-1][1]:
                left, earlier_right = stretches.pop()
                right = max(right, earlier_right)
            stretches.append((left, right))
    return [(left, round(right - left, 2)) for left, right in stretches]


def pins(entries: list[dict[str, Any]], span_us: tuple[int, int]) -> list[Pin]:
    """Return the places of the entries that are in force and about some of a span."""
    found: list[Pin] = []
    for entry in sorted(entries, key=reach_us):
        since_us, until_us = reach_us(entry)
        if entry["kind"] == IMPORT:
            # Imports may cover the whole chart, and would hide how far the other entries reach.
            until_us = since_us
        if entry["undone"] or entry["kind"] == UNDO or since_us > span_us[1] or until_us < span_us[0]:
            continue
        pin = Pin(_place(since_us, span_us), _place(until_us, span_us), [entry])
        if found and pin.left - found[-1].left < _PINS_APART:
            earlier = found.pop()
            pin = Pin(earlier.left, max(earlier.right, pin.right), [*earlier.entries, entry])
        found.append(pin)
    return found


def _place(time_us: int, span_us: tuple[int, int]) -> float:
    start_us, stop_us = span_us
    return round(min(max(100 * (time_us - start_us) / (stop_us - start_us), 0), 100), 2)
