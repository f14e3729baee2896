"""A network's minimal cut sets, which depend on its structure and not on its rates.

A cut set is up to three repairs, of which one may instead be a trip: the wider, shorter outage that follows an active
failure. It counts for the loads that no part of it cuts off, and with a trip, that the repair would not cut off either.
Each is kept once, with the region of loads that it counts for.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.network.components import Isolation, Network, Options
from agewatch.network.meshes import meshes, minimal_cuts
from agewatch.network.supply import Loss, Supply, Zone
from agewatch.network.zones import ISOLATING, TRIPPING, Footprint, footprints
from agewatch.physics import Floats
from agewatch_drivers.errors import InputError

MAX_CUT_SETS = 500_000
MAX_MESH_BITS = 250_000_000
MAX_SEARCH_BITS = 60_000_000_000
MAX_TRACING_STEPS = 10_000_000
# Working out a row's effect takes ten times the memory that the row does.
_ROWS_A_PART = 50_000

Region = tuple[tuple[int, int], ...]
"""Ranges of `Structure.loads`."""


class Cuts(NamedTuple):
    """Cut sets of one order, a row each. One whose loads have different transfer times has a row for each time."""

    members: NDArray[np.intc]
    tripped: NDArray[np.bool_]
    """Whether the last member's outage is a trip."""
    region: NDArray[np.intc]
    transfer_h: Floats

    def take(self, rows: NDArray[np.bool_] | slice) -> "Cuts":
        return Cuts(self.members[rows], self.tripped[rows], self.region[rows], self.transfer_h[rows])


class Structure(NamedTuple):
    loads: list[int]
    regions: list[Region]
    cuts: list[Cuts]
    """Those of the first order, and then the others in parts."""


class Alike(NamedTuple):
    """The repair, or the trip, of any one of the components for which it has the same effect."""

    footprint: Footprint
    members: list[int]
    then: Footprint | None = None
    """What stays out after a trip."""


def find_cuts(network: Network, options: Options) -> Structure:
    """Return the cut sets, or refuse a network that would take too long."""
    supply = Supply(network)
    candidates = _within_limits(network, _candidates(network, supply, options))
    losses = lru_cache(maxsize=10_000)(supply.losses)
    regions: dict[Region, int] = {}

    def rows() -> Iterator[tuple[Sequence[Alike], int, float]]:
        for outages in candidates:
            by_time = defaultdict(list)
            for loss in _own_losses(outages, losses):
                by_time[loss.transfer_h if outages[-1].then is None else math.inf].append((loss.start, loss.stop))
            for transfer_h, ranges in by_time.items():
                yield outages, regions.setdefault(tuple(ranges), len(regions)), transfer_h

    cuts = tabulate(network, options.order, rows())
    return Structure(supply.loads, list(regions), cuts)


def tabulate(network: Network, most: int, found: Iterable[tuple[Sequence[Alike], int, float]]) -> list[Cuts]:
    """Return a row for each choice of members from up to `most` outages, which come with a region and transfer time."""
    members = [array("i") for _ in range(most)]
    groups: list[list[tuple[bool, int, float, int]]] = [[] for _ in members]
    count = 0
    for outages, region, transfer_h in found:
        size = math.prod(len(outage.members) for outage in outages)
        if (count := count + size) > MAX_CUT_SETS:
            raise too_much(network, f"has more than {MAX_CUT_SETS:,} cut sets", len(outages))
        groups[len(outages) - 1].append((outages[-1].then is not None, region, transfer_h, size))
        for cut in product(*(outage.members for outage in outages)):
            members[len(outages) - 1].extend(cut)
    cuts = []
    for order, (flat, rows) in enumerate(zip(members, groups, strict=True), 1):
        table = np.array(rows, np.float64).reshape(-1, 4)
        trips, places, hours = np.repeat(table[:, :3], table[:, 3].astype(np.intp), axis=0).T
        cuts.append(Cuts(np.array(flat, np.intc).reshape(-1, order), trips > 0, places.astype(np.intc), hours.copy()))
    parts = [
        higher.take(slice(start, start + _ROWS_A_PART))
        for higher in cuts[1:]
        for start in range(0, len(higher.region), _ROWS_A_PART)
    ]
    return [cuts[0], *parts]


def outages_of(network: Network, supply: Supply, isolation: Isolation) -> tuple[list[Alike], list[Alike]]:
    """Return the repairs and the trips."""
    tripped = footprints(network, supply, TRIPPING)
    if isolation is Isolation.SWITCHES:
        isolated = footprints(network, supply, ISOLATING)
    else:
        isolated = [frozenset([supply.zone([index])]) for index in range(len(tripped))]
    repairs, trips = defaultdict(list), defaultdict(list)
    for index, component in enumerate(network.components):
        if component.can_fail or component.maintenance_per_year:
            repairs[isolated[index]].append(index)
        if component.can_fail and component.active_share and tripped[index] != isolated[index]:
            trips[tripped[index], isolated[index]].append(index)
    return (
        [Alike(footprint, members) for footprint, members in repairs.items()],
        [Alike(footprint, members, then) for (footprint, then), members in trips.items()],
    )


def _candidates(network: Network, supply: Supply, options: Options) -> Iterator[Sequence[Alike]]:
    """Yield, once each, combinations of outages among which are all the cut sets. A trip comes last."""
    repairs, trips = outages_of(network, supply, options.isolation)
    outages = repairs + trips
    yield from ([outage] for outage in outages)
    if options.order == 1:
        return
    searches, bits = [], 0
    for mesh in meshes(supply, [outage.footprint for outage in outages], len(repairs)):
        order = 2 if mesh.is_ring else options.order
        bits += mesh.bits * (mesh.repairs if order == 3 else 1)
        if mesh.bits > MAX_MESH_BITS or bits > MAX_SEARCH_BITS:
            row = network.components[outages[mesh.outages[mesh.repairs // 2][0]].members[0]]
            problem = f"has too large a mesh, of {len(mesh.links):,} branches and junctions, at {row.id}"
            raise too_much(network, f"{problem} (line {row.line})", 2 if mesh.bits > MAX_MESH_BITS else order)
        searches.append((mesh, order))
    seen = set()
    for mesh, order in searches:
        for cut in minimal_cuts(mesh, order):
            for chosen in product(*(mesh.outages[hit] for hit in cut)):
                if (key := tuple(sorted(chosen))) not in seen:
                    seen.add(key)
                    yield [outages[index] for index in key]


def _within_limits(network: Network, candidates: Iterable[Sequence[Alike]]) -> list[Sequence[Alike]]:
    """Estimate the work of tracing the loads of each candidate before any of it is done."""
    taken, steps = [], 0
    for outages in candidates:
        zones = [zone for outage in outages for zone in outage.footprint]
        steps += 40 + sum(len(zone.tops) + 4 * len(zone.exits) + zone.chords // 50 for zone in zones)
        if steps > MAX_TRACING_STEPS:
            raise too_much(network, "has too many combinations of outages to trace", len(outages))
        taken.append(outages)
    return taken


def too_much(network: Network, problem: str, order: int) -> InputError:
    mend = "Study it in parts"
    if order > 1:
        mend += f", mark normally open switches as open_switch, or lower the order to {order - 1}"
    return InputError(f"{network.path}: {problem}. {mend}.")


def _own_losses(outages: Sequence[Alike], losses: Callable[[Footprint], list[Loss]]) -> list[Loss]:
    """Return the losses for which the outages are a minimal cut set."""
    taken = [outage.footprint for outage in outages]
    lesser = list(combinations(taken, len(taken) - 1)) if len(taken) > 1 else []
    if (then := outages[-1].then) is not None:
        lesser.insert(0, (*taken[:-1], then))
    own = losses(frozenset[Zone]().union(*taken))
    for parts in lesser:
        own = own and list(_without(own, losses(frozenset[Zone]().union(*parts))))
    return own


def _without(losses: list[Loss], others: list[Loss]) -> Iterator[Loss]:
    index = 0
    for start, stop, transfer_h in losses:
        while start < stop:
            while index < len(others) and others[index].stop <= start:
                index += 1
            gap_start, gap_stop = others[index][:2] if index < len(others) else (stop, stop)
            if start < gap_start:
                yield Loss(start, min(stop, gap_start), transfer_h)
            start = gap_stop
