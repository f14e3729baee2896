"""From values over time to the shapes of a chart.

Shapes are in hundredths of the plot's width and height. The browser stretches them and not the text, so one drawing
suits any screen.
"""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from agewatch.assets.display import Curve
from agewatch.ledger.history import Trace
from agewatch.web import axes
from agewatch.web.wording import spell_moment
from agewatch_drivers.readings import Times, Values


class Line(NamedTuple):
    label: str
    style: int
    trace: Trace
    values: Values
    """What the line follows; a band fills the trace from low to high."""
    projected: bool = False
    held_after_us: int | None = None
    """Between points further apart than this, the value holds and then steps."""
    cut_at_us: tuple[int, ...] = ()
    """The points that are no values, but where the line leaves the chart."""

    @property
    def marked(self) -> bool:
        """Whether the points are so few, as those of surveys are, that each is shown. Two make a trend."""
        return not self.projected and 2 < len(self.values) <= 24


class Shape(NamedTuple):
    line: Line
    path: str
    dots: str
    band: str
    readout: list[tuple[float, str, str]]
    """The place, time and value of each point."""
    extent: str


class Drawing(NamedTuple):
    title: str
    unit: str
    shapes: list[Shape]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    thresholds: list[tuple[float, str]]
    unobserved: list[tuple[float, float]]
    """The left edge and the width of each span."""
    latest: float | None
    """Where the readings end, if the chart goes on beyond them."""


def line_of(curve: Curve, style: int) -> Line:
    values = np.array(curve.values, float)
    low, high = (np.array(edge, float) for edge in curve.band) if curve.band else (values, values)
    known = np.isfinite(values + low + high)
    joined = np.append(False, known)[:-1]
    trace = Trace(np.array(curve.times_us, np.int64)[known], low[known], high[known], joined[known])
    return Line(curve.label, style, trace, values[known], curve.projected)


def draw(
    title: str,
    unit: str,
    lines: Sequence[Line],
    span_us: tuple[int, int],
    zone: tzinfo,
    thresholds: Mapping[str, float] = {},
    unobserved: Sequence[tuple[int, int]] = (),
    latest_us: int | None = None,
) -> Drawing:
    start_us, stop_us = span_us
    unit = "" if title.endswith(unit) else unit
    lines = [cut for line in lines if len((cut := _within(line, start_us, stop_us)).values)]
    if not lines:
        return Drawing(title, unit, [], [], [], [], [], None)
    columns = [column for line in lines for column in (line.trace.low, line.trace.high, line.values)]
    shown = np.concatenate([*columns, list(thresholds.values())])
    bottom, top = axes.value_range(float(shown.min()), float(shown.max()))
    whole = not (shown % 1).any()
    ticks = axes.value_ticks(bottom, top, 1 if whole else 0)
    decimals = 0 if whole else len(ticks[0][1].partition(".")[2]) + 1

    def across(times: Times | Sequence[int]) -> list[float]:
        places: list[float] = ((np.asarray(times) - start_us) * (100 / (stop_us - start_us))).round(2).tolist()
        return places

    def down(values: Values | Sequence[float]) -> list[float]:
        places: list[float] = ((top - np.asarray(values)) * (100 / (top - bottom))).round(2).tolist()
        return places

    shapes = []
    for line in lines:
        trace = line.trace
        xs = across(trace.times)
        readout = [
            (x, spell_moment(time_us, zone), _spell_range(low, high, decimals))
            for x, time_us, low, high in zip(xs, trace.times.tolist(), trace.low, trace.high, strict=True)
            if time_us not in line.cut_at_us
        ]
        paths = _paths(line, xs, down(line.values), down(trace.low), down(trace.high))
        shapes.append(Shape(line, *paths, readout, _spell_range(trace.low.min(), trace.high.max(), decimals)))
    times = axes.time_ticks(start_us, stop_us, zone)
    return Drawing(
        title,
        unit,
        shapes,
        list(zip(across([time_us for time_us, _ in times]), (label for _, label in times), strict=True)),
        [(down([value])[0], label) for value, label in ticks],
        [
            (down([value])[0], f"{label[:1].upper()}{label[1:]} {_spell_range(value, value, decimals)}")
            for label, value in thresholds.items()
        ],
        [(left, max(round(right - left, 2), 0.25)) for left, right in map(across, unobserved)],
        across([latest_us])[0] if latest_us is not None and start_us < latest_us < stop_us else None,
    )


def _within(line: Line, start_us: int, stop_us: int) -> Line:
    """Return the part of a line in a span, with a point on each edge that it crosses."""
    (times, low, high, joined), values = line.trace, line.values
    for edge_us in (start_us, stop_us):
        at = int(times.searchsorted(edge_us))
        if 0 < at < len(times) and joined[at] and times[at] != edge_us:
            step_us = times[at] - times[at - 1]
            held = line.held_after_us is not None and step_us > line.held_after_us
            share = 0.0 if held else (edge_us - times[at - 1]) / step_us
            low, high, values = (np.insert(v, at, v[at - 1] + share * (v[at] - v[at - 1])) for v in (low, high, values))
            times, joined = np.insert(times, at, edge_us), np.insert(joined, at, True)
            line = line._replace(cut_at_us=(*line.cut_at_us, edge_us))
    inside = (times >= start_us) & (times <= stop_us)
    return line._replace(trace=Trace(times[inside], low[inside], high[inside], joined[inside]), values=values[inside])


def _paths(line: Line, xs: list[float], ys: list[float], lows: list[float], highs: list[float]) -> tuple[str, str, str]:
    """Return the SVG paths of a line, of its dots, and of its band."""
    times, path, dots, band = line.trace.times, [], [], []
    steps = np.append(False, np.diff(times) > (line.held_after_us or np.inf))

    def points(run: list[int], heights: list[float]) -> list[str]:
        return [
            f"{xs[at]:g},{heights[source]:g}"
            for at in run
            for source in ((at - 1, at) if steps[at] and at != run[0] else (at,))
        ]

    for part in np.split(np.arange(len(xs)), np.flatnonzero(~line.trace.joined[1:]) + 1):
        run = part.tolist()
        if len(run) == 1 or line.marked:
            dots += [f"M{xs[at]:g},{ys[at]:g}h0" for at in run if len(run) == 1 or times[at] not in line.cut_at_us]
        if len(run) > 1:
            path.append("M" + " ".join(points(run, ys)))
        if any(lows[at] != highs[at] for at in run):
            band.append("M" + " ".join(points(run, highs) + points(run, lows)[::-1]) + "Z")
    return "".join(path), "".join(dots), "".join(band)


def _spell_range(low: float, high: float, decimals: int) -> str:
    return " to ".join(dict.fromkeys(f"{value:,.{decimals}f}".replace("-", "−") for value in (low, high)))
