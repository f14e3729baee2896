"""Which charts an asset has, and over what period."""

from datetime import datetime, tzinfo
from typing import NamedTuple

from agewatch.assets import outlook, showing
from agewatch.assets.display import Plot
from agewatch.assets.settings import SignalSettings
from agewatch.ledger.history import History, history, outlined
from agewatch.ledger.replay import AnyModel
from agewatch.store.blocks import BLOCK_READINGS
from agewatch.store.database import Store
from agewatch.web.condition import Condition
from agewatch.web.drawing import Drawing, Line, draw, line_of
from agewatch.web.wording import time_of
from agewatch_drivers.times import DAY_US, HOUR_US, to_datetime, to_us


class Period(NamedTuple):
    label: str
    length_us: int | None


class Frame(NamedTuple):
    """A drawing, and the times at its left and right edges."""

    drawing: Drawing
    span_us: tuple[int, int]


PERIODS = {
    "day": Period("24 hours", DAY_US),
    "week": Period("7 days", 7 * DAY_US),
    "month": Period("30 days", 30 * DAY_US),
    "year": Period("1 year", 365 * DAY_US),
    "all": Period("All", None),
}

_SKETCH_COLUMNS = 72
_ENOUGH_READINGS = 300


def usual_period(asset: Condition) -> str:
    """Return the whole history for a trend, and otherwise the shortest period from a week up that has much to show."""
    first_us, last_us = _ends_us(asset)
    whole_us = last_us - first_us
    if all(plot.title == outlook.PLOT_TITLE for plot in asset.model.plots(asset.report)):
        for name, (_, length_us) in PERIODS.items():
            if length_us and length_us > DAY_US and asset.report["readings"] * length_us >= _ENOUGH_READINGS * whole_us:
                return name
    return "all"


def _ends_us(asset: Condition) -> tuple[int, int]:
    """Return the span of the model's own readings or, without any, the time of the aspects' latest."""
    assert asset.as_of
    return time_of(asset.report["since"] or asset.as_of), time_of(asset.as_of)


def span_of(asset: Condition, period: str) -> tuple[int, int]:
    """Return a period's ends. The last is the asset's latest reading, however old that is."""
    first_us, last_us = _ends_us(asset)
    length_us = min(PERIODS[period].length_us or last_us, last_us - first_us)
    return last_us - (length_us or HOUR_US), last_us


def charts(store: Store, asset: Condition, period: str, zone: tzinfo) -> list[Drawing]:
    return [frame.drawing for frame in chart_frames(store, asset, span_of(asset, period), zone)]


def plots(asset: Condition, zone: tzinfo) -> list[Drawing]:
    return [frame.drawing for frame in plot_frames(asset, zone)]


def chart_frames(store: Store, asset: Condition, span_us: tuple[int, int], zone: tzinfo) -> list[Frame]:
    """Return the charts of the asset's rows, with the plots that belong on them."""
    if not asset.report["as_of"]:
        return []
    return frames_of(asset, history(store, asset.id, asset.model, *span_us), span_us, zone)


def frames_of(asset: Condition, past: History, span_us: tuple[int, int], zone: tzinfo) -> list[Frame]:
    model, (start_us, stop_us), latest_us = asset.model, span_us, time_of(asset.report["as_of"])
    overlays = {plot.title: plot for plot in model.plots(asset.report)}
    found = []
    for title, unit, fields in model.charts:
        lines = _lines(model, fields, past)
        plot = overlays.get(title, Plot(title, unit, [], {}))
        lines += [line_of(curve, style) for style, curve in enumerate(plot.curves, len(fields))]
        # A forecast may take half of the chart, so that the period that was asked for can still be read.
        end_us = min(max([stop_us, *_times(plot)]), 2 * stop_us - start_us) if stop_us >= latest_us else stop_us
        drawing = draw(title, unit, lines, (start_us, end_us), zone, plot.thresholds, past.unobserved, latest_us)
        found.append(Frame(drawing, (start_us, end_us)))
    return found


def plot_frames(asset: Condition, zone: tzinfo) -> list[Frame]:
    """Return the plots that stand alone. Each shows its whole span, whatever the period."""
    titles, latest_us, found = {chart.title for chart in asset.model.charts}, _ends_us(asset)[1], []
    for plot in showing.plots(asset.model, asset.report):
        if plot.title not in titles and (times := _times(plot)):
            lines = [line_of(curve, style) for style, curve in enumerate(plot.curves)]
            span_us = min(min(times), max(times) - HOUR_US), max(times)
            drawing = draw(plot.title, plot.unit, lines, span_us, zone, plot.thresholds, latest_us=latest_us)
            found.append(Frame(drawing, span_us))
    return found


def sketch(store: Store, asset: Condition, zone: tzinfo, *, quick: bool = False) -> tuple[Drawing, int] | None:
    """Return the first line of an asset's first chart, and the time that it spans. A map takes its place.

    If `quick`, a long history is drawn over its last year, which the outlines give without any folding.
    """
    if not asset.has_charts or not asset.model.charts or asset.model.maps(asset.report) or not asset.report["as_of"]:
        return None
    (start_us, stop_us), chart = span_of(asset, usual_period(asset)), asset.model.charts[0]
    if quick and asset.report["up_to_date"] and asset.report["readings"] > BLOCK_READINGS:
        last = to_datetime(stop_us).astimezone(zone)
        start_us = max(to_us(datetime(last.year - 1, last.month, 1, tzinfo=zone)), _ends_us(asset)[0])
        start_us = min(start_us, stop_us - HOUR_US)
        past = outlined(store, asset.id, asset.model, start_us, stop_us, _SKETCH_COLUMNS)
    else:
        past = history(store, asset.id, asset.model, start_us, stop_us, _SKETCH_COLUMNS)
    # A figure's label can do without the chart's title.
    labels = {figure.key: figure.label for figure in asset.model.figures}
    lines = _lines(asset.model, {field: labels.get(field, label) for field, label in chart.fields.items()}, past)[:1]
    drawing = draw(chart.title, chart.unit, lines, (start_us, stop_us), zone, unobserved=past.unobserved)
    return (drawing, stop_us - start_us) if drawing.shapes else None


def _lines(model: AnyModel, fields: dict[str, str], past: History) -> list[Line]:
    settings = model.settings
    held_after_us = max(settings.max_gap_us, 2 * past.column_us) if isinstance(settings, SignalSettings) else None
    return [
        Line(label, style, trace, trace.high, held_after_us=held_after_us if field in model.channels else None)
        for style, (field, label) in enumerate(fields.items())
        if (trace := past.traces.get(field))
    ]


def _times(plot: Plot) -> list[int]:
    return [time_us for curve in plot.curves for time_us in curve.times_us]
