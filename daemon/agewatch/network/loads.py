"""Each load's figures and leading cut sets, in one sweep along the loads, however many each cut set reaches."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch.network.cuts import Structure
from agewatch.network.study import Effect, Study
from agewatch.physics import Floats

# Running sums are kept in whole multiples of 2^−100, so that taking a cut set off again leaves no rounding behind.
_BITS = 100


def load_reports(study: Study, effects: list[Effect], cut_sets: int) -> dict[str, dict[str, Any]]:
    """Return the loads in the file's order. `effects` are those of the structure's cut sets."""
    structure, components = study.structure, study.network.components
    region = np.concatenate([cuts.region for cuts in structure.cuts])
    effect = Effect(*map(np.concatenate, zip(*effects, strict=True)))
    rates, unavailable_h = (_sums(structure, region, values) for values in effect)
    if isinstance(study.levels, np.ndarray):
        full_load_h = _sums(structure, region, effect.hours * study.levels[region])
    else:
        full_load_h = [hours * study.levels for hours in unavailable_h]
    columns = (
        rates,
        unavailable_h,
        full_load_h,
        *(_sums(structure, structure.cuts[0].region, values) for values in study.planned_effect()),
        _leading(structure, region, effect, cut_sets),
    )
    described: dict[int, dict[str, Any]] = {}
    reports = {}
    for load, rate, hours, full_h, planned, planned_h, rows in sorted(zip(structure.loads, *columns, strict=True)):
        described |= {row: _describe(study, effect, row) for row in rows if row not in described}
        reports[components[load].id] = {
            "customers": components[load].customers,
            "load_kw": components[load].load_kw,
            "failures_per_year": rate,
            "outage_h": hours / rate if rate else 0.0,
            "unavailable_h_per_year": hours,
            "ens_mwh": full_h * components[load].load_kw / 1000,
            "planned_per_year": planned,
            "planned_h_per_year": planned_h,
            "cut_sets": [described[row] for row in rows],
        }
    return reports


def _sums(structure: Structure, region: NDArray[np.intc], values: Floats) -> list[float]:
    steps = [0] * (len(structure.loads) + 1)
    for ranges, total in zip(structure.regions, np.bincount(region, values).tolist(), strict=False):
        whole = int(math.ldexp(total, _BITS))
        for start, stop in ranges if whole else ():
            steps[start] += whole
            steps[stop] -= whole
    return [math.ldexp(whole, -_BITS) for whole in accumulate(steps[:-1])]


def _leading(structure: Structure, region: NDArray[np.intc], effect: Effect, count: int) -> Iterator[list[int]]:
    """Yield each load's rows with the most hours."""
    rows = np.lexsort((-effect.interruptions, -effect.hours))[: np.count_nonzero(effect.interruptions)]
    starting, taken = defaultdict(list), [0] * len(structure.regions)
    for rank, place in enumerate(region[rows].tolist()):
        if taken[place] < count:
            taken[place] += 1
            for start, stop in structure.regions[place]:
                starting[start].append((rank, stop))
    waiting: list[tuple[int, int]] = []
    best: list[tuple[int, int]] = []
    for load in range(len(structure.loads)):
        for entry in best + starting.pop(load, []):
            heapq.heappush(waiting, entry)
        best = []
        while waiting and len(best) < count:
            if (entry := heapq.heappop(waiting))[1] > load:
                best.append(entry)
        yield [int(rows[rank]) for rank, _ in best]


def _describe(study: Study, effect: Effect, row: int) -> dict[str, Any]:
    rate, hours = float(effect.interruptions[row]), float(effect.hours[row])
    for cuts in study.structure.cuts:
        if row < len(cuts.region):
            break
        row -= len(cuts.region)
    members, components = cuts.members[row].tolist(), study.network.components
    transfer_h = float(cuts.transfer_h[row])
    return {
        "components": [components[member].id for member in sorted(members)],
        "active": components[members[-1]].id if cuts.tripped[row] else None,
        "transfer_h": transfer_h if math.isfinite(transfer_h) else None,
        "failures_per_year": rate,
        "outage_h": hours / rate,
        "unavailable_h_per_year": hours,
    } | ({} if study.shares is None else {"share": float(study.shares[cuts.region[row]])})
