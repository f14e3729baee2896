"""What people see of an asset: what its model shows, its health, and what each aspect shows that has had a reading.

Whatever draws an asset (the command line, the page, a report) asks here, and so needs to know of no aspect.
"""

from typing import Any

from agewatch.assets import health_views
from agewatch.assets.display import Caveat, Diagram, Figure, Plot, Table
from agewatch.assets.model import Model, Report

AnyModel = Model[Any, Any]


def as_of(model: AnyModel, report: Report) -> str | None:
    """Return the time of the model's own figures or, where only aspects have readings, of the latest of those."""
    times = (report[aspect.name]["as_of"] for aspect in model.aspects_in(report))
    latest: str | None = report["as_of"] or max(times, default=None)
    return latest


def lapses(model: AnyModel, report: Report, now_us: int) -> list[Caveat]:
    of_aspects = [lapse for aspect in model.aspects_in(report) for lapse in aspect.lapses(report, now_us)]
    return model.lapses(report, now_us) + of_aspects


def figures(model: AnyModel, report: Report) -> list[tuple[Figure, Any]]:
    """Return each figure with its value. An asset of which only aspects are known has only theirs."""
    aspects = model.aspects_in(report)
    own = [(figure, report.get(figure.key)) for figure in model.figures] if report["as_of"] or not aspects else []
    if health := report.get("health"):
        own.insert(1, (health_views.FIGURE, health))
    return own + [(figure, report[aspect.name][figure.key]) for aspect in aspects for figure in aspect.figures]


def tables(model: AnyModel, report: Report) -> list[Table]:
    of_health = health_views.tables(report["health"]) if report.get("health") else []
    return (
        model.tables(report)
        + of_health
        + [table for aspect in model.aspects_in(report) for table in aspect.tables(report)]
    )


def plots(model: AnyModel, report: Report) -> list[Plot]:
    found = model.plots(report) + [plot for aspect in model.aspects_in(report) for plot in aspect.plots(report)]
    return [*found, health_views.plot(report["health"])] if report.get("health") else found


def diagrams(model: AnyModel, report: Report) -> list[Diagram]:
    return [diagram for aspect in model.aspects_in(report) for diagram in aspect.diagrams(report)]


def try_all(model: AnyModel, report: Report) -> None:
    """Raise whatever showing the asset would, so that a page or a report can leave it out before it draws anything."""
    for show in (plots, tables, diagrams):
        show(model, report)
    for figure, value in figures(model, report):
        figure.text(value)
