"""The tables that any kind of asset may have beside its own: its doubts, and the units that it has replaced."""

from typing import Any

from agewatch.assets import showing
from agewatch.assets.display import Table, spell_second
from agewatch.assets.model import Model, Report


def doubts_table(report: Report) -> Table:
    rows = [
        [
            doubt["channel"],
            spell_second(doubt["since"]),
            spell_second(doubt["until"]) if doubt["until"] else "lasts",
            ("used" if doubt["used"] else "set aside") + ", unsettled" * doubt["weighs"],
            doubt["message"],
        ]
        for doubt in reversed(report["doubts"])
    ]
    return Table("Doubts", ["Channel", "From (UTC)", "Until", "Readings", "Why"], rows)


def previous_units_table(model: Model[Any, Any], report: Report) -> Table:
    """Return the closing account of each unit that has been replaced, a column a unit."""
    units = report["previous_units"]
    spans = [
        ["From", *((unit["since"] or "–")[:10] for unit in units)],
        ["Until", *((showing.as_of(model, unit) or "–")[:10] for unit in units)],
    ]
    rows = [[figure.label, *(figure.text(unit.get(figure.key)) for unit in units)] for figure in model.figures]
    rows += [
        [figure.label, *(figure.text((unit.get(aspect.name) or {}).get(figure.key)) for unit in units)]
        for aspect in model.aspects
        if any(unit.get(aspect.name) for unit in units)
        for figure in aspect.figures
    ]
    header = ["", *(f"Replaced {unit['replaced_at'][:10]}" for unit in units)]
    return Table("Earlier units", header, spans + rows if units else [])
