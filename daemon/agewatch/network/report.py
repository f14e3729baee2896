"""A study's results, as JSON values and as tables for people."""

from collections.abc import Iterator, Mapping
from typing import Any

from agewatch.assets.display import Figure, Table
from agewatch.network.components import FULL_LOAD
from agewatch.network.loads import load_reports
from agewatch.network.study import Indices, Study

Results = dict[str, Any]

INDICES = (
    Figure("saifi", "SAIFI, interruptions a customer a year", spell=",.4f"),
    Figure("saidi_h", "SAIDI, hours a customer a year", spell=",.4f"),
    Figure("caidi_h", "CAIDI, hours an interruption", spell=",.3f"),
    Figure("asai", "ASAI, share of time supplied", spell=".6f"),
    Figure("asui", "ASUI, share of time not supplied", spell=".6f"),
    Figure("ens_mwh", "Energy not supplied, MWh a year", spell=",.3f"),
)
_PLANNED = (
    Figure("planned_saifi", "Planned SAIFI, not counted above", spell=",.4f"),
    Figure("planned_saidi_h", "Planned SAIDI, not counted above", spell=",.4f"),
)
_LOAD = (
    Figure("failures_per_year", "Failures a year", spell=",.4f"),
    Figure("outage_h", "Hours each", spell=",.3f"),
    Figure("unavailable_h_per_year", "Hours a year", spell=",.4f"),
)


def results(study: Study, cut_sets: int) -> Results:
    """Return the indices, and each load's with so many of its leading cut sets."""
    cuts, options = study.structure.cuts, study.options
    effects = [study.effect(part) for part in cuts]
    planned = study.indices([study.costs(cuts[0], study.planned_effect())])
    return {
        "file": str(study.network.path),
        "isolation": options.isolation.value,
        "transfer": options.transfer.value,
        "order": options.order,
        **({} if study.steps == FULL_LOAD else {"load_steps": [step._asdict() for step in study.steps]}),
        "components": len(study.network.components),
        "customers": study.customers,
        **study.indices(map(study.costs, cuts, effects)),
        "planned_saifi": planned["saifi"],
        "planned_saidi_h": planned["saidi_h"],
        "notes": study.network.notes,
        "loads": load_reports(study, effects, cut_sets),
    }


def change(before: Indices, after: Indices) -> Indices:
    pairs = {figure.key: (before[figure.key], after[figure.key]) for figure in (*INDICES, *_PLANNED)}
    return {key: None if old is None or new is None else new - old for key, (old, new) in pairs.items()}


def result_tables(found: Results) -> Iterator[Table]:
    loads = found["loads"]
    title = f"{found['file']}: {found['components']:,} components, {found['customers']:,.0f} customers"
    rows = [[figure.label, figure.text(found[figure.key])] for figure in _figures(found)]
    yield Table(title, [], [*rows, ["Method", _method(found)], *(["Note", note] for note in found["notes"])])
    yield Table(
        "Loads",
        ["Load", "Customers", *(figure.label for figure in _LOAD), "MWh a year"],
        [[name, f"{load['customers']:,.0f}", *_cells(load), f"{load['ens_mwh']:,.3f}"] for name, load in loads.items()],
    )
    rows = [
        [name, _spell_cut(cut), *(f"{cut[figure.key]:.4g}" for figure in _LOAD)]
        for name, load in loads.items()
        for cut in load["cut_sets"]
    ]
    if rows:
        yield Table("Leading cut sets", ["Load", "Cut set", *(figure.label for figure in _LOAD)], rows)


def comparison_tables(first: Results, second: Results) -> Iterator[Table]:
    both = {"A": first, "B": second}
    rows = [[label, found["file"]] for label, found in both.items()]
    rows += [[f"Note on {label}", note] for label, found in both.items() for note in found["notes"]]
    yield Table("", [], [*rows, ["Method", _method(first)]])
    yield side_by_side("System", both, _figures(first, second))
    rows = []
    for name in first["loads"] | second["loads"]:
        pairs = zip(*(_cells(found["loads"].get(name)) for found in both.values()), strict=True)
        rows.append([name, *(cell for pair in pairs for cell in pair)])
    yield Table("Loads", ["Load", *(f"{figure.label}, {label}" for figure in _LOAD for label in both)], rows)


def side_by_side(title: str, both: Mapping[str, Indices], figures: tuple[Figure, ...] = INDICES) -> Table:
    rows = []
    for figure in figures:
        old, new = (indices[figure.key] for indices in both.values())
        moved = f"{new / old - 1:+,.2%}" if old and new is not None else "–"
        rows.append([figure.label, figure.text(old), figure.text(new), moved])
    return Table(title, ["Index", *both, "Change"], rows)


def _figures(*found: Results) -> tuple[Figure, ...]:
    return (*INDICES, *_PLANNED) if any(one["planned_saifi"] for one in found) else INDICES


def _method(found: Results) -> str:
    method = f"cut sets to order {found['order']}, isolation {found['isolation']}, transfer {found['transfer']}"
    steps = [f"{step['load_pct']:g} % for {step['probability']:.3g}" for step in found.get("load_steps", ())]
    return f"{method}; load at {', '.join(steps)} of the time" if steps else method


def _cells(load: Results | None) -> list[str]:
    return [figure.text(load[figure.key]) if load else "–" for figure in _LOAD]


def _spell_cut(cut: Results) -> str:
    names = " + ".join(f"{name} (active)" if name == cut["active"] else name for name in cut["components"])
    if cut.get("share", 1) < 1 - 1e-6:
        names += f", for {100 * cut['share']:.3g} % of the customers"
    return names if cut["transfer_h"] is None else f"{names}, transfer in {cut['transfer_h']:g} h"
