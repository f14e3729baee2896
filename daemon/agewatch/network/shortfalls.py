"""The cut sets of a network with capacities, in which outages can leave part of a load without supply.

A load's customers are shed in a fixed order, and each has minimal cut sets as in `cuts`. So outages count for the share
of the load that they shed, less the most that any fewer of them do. An outage outside the meshes only takes demand
away from the rest, so combinations are tried within each mesh alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from agewatch.network.components import LoadStep, Options, RatedNetwork
from agewatch.network.cuts import Alike, Region, Structure, outages_of, tabulate, too_much
from agewatch.network.flows import Flows
from agewatch.network.meshes import meshes
from agewatch.network.supply import LIVE, Supply
from agewatch.physics import Floats
from agewatch_drivers.errors import InputError

MAX_FLOW_STEPS = 30_000_000
_LEAST_STEPS_A_NODE = 3
_DIGITS = 9


def find_shortfalls(
    network: RatedNetwork, options: Options, steps: Sequence[LoadStep]
) -> tuple[Structure, Floats, Floats]:
    """Return the cut sets, and by region the share of customers that is shed and their demand over `load_kw`.

    Both are means over the load steps.
    """
    supply = Supply(network)
    shedding = _Shedding(network, supply, steps)
    regions: dict[tuple[Region, float, float], int] = {}

    def rows() -> Iterator[tuple[Sequence[Alike], int, float]]:
        for outages in _candidates(network, supply, options, shedding.flows.nodes):
            for transfer_h, bands in shedding.own(outages).items():
                customers, demand = shedding.chances @ bands, (shedding.chances * shedding.levels) @ bands
                alike = defaultdict(list)
                for load in np.flatnonzero(customers).tolist():
                    alike[float(customers[load]), float(demand[load] / customers[load])].append(load)
                for weights, loads in alike.items():
                    yield outages, regions.setdefault((_ranges(loads), *weights), len(regions)), transfer_h
            if shedding.flows.steps > MAX_FLOW_STEPS:
                raise too_much(network, "has too many flows to work out for its capacities", len(outages))

    cuts = tabulate(network, options.order, rows())
    shares, levels = np.array([key[1:] for key in regions]).reshape(-1, 2).T
    return Structure(supply.loads, [key[0] for key in regions], cuts), shares, levels


class _Shedding:
    """The shares of the loads that outages shed, by load step and load."""

    def __init__(self, network: RatedNetwork, supply: Supply, steps: Sequence[LoadStep]) -> None:
        self.flows = Flows(supply, network.capacities_kw)
        self.levels = np.array([step.load_pct / 100 for step in steps])
        self.chances = np.array([step.probability for step in steps])
        self._load_kw = np.array([network.components[load].load_kw for load in supply.loads])
        self._served = lru_cache(maxsize=10_000)(self._served_at_once)
        intact = self._served(frozenset()).min(axis=0)
        if intact.round(_DIGITS).min() < 1:
            peak_kw = self._load_kw[intact.argmin()] * self.levels.max()
            raise InputError(
                f"{network.place(supply.loads[intact.argmin()])} gets only {intact.min() * peak_kw:,.6g} of its "
                f"{peak_kw:,.6g} kW with nothing out. Check capacity_kw on its way from the sources, and load_kw."
            )

    def _served_at_once(self, out: frozenset[int]) -> Floats:
        # A bottleneck passes the same power at every step, so the highest step settles the others.
        peak = self.levels.max()
        at_peak = self.flows.served(out, LIVE, peak * self._load_kw, np.zeros(len(self._load_kw)))
        served: Floats = np.minimum(np.outer(peak / self.levels, at_peak), 1)
        return served

    def own(self, outages: Sequence[Alike]) -> dict[float, Floats]:
        """Return the shares for which the outages are a minimal cut set, by the time in which a transfer ends that."""
        taken, then = [outage.footprint for outage in outages], outages[-1].then
        lesser = [parts for count in range(len(taken)) for parts in combinations(taken, count)]
        if then is not None:
            lesser.append((*taken[:-1], then))
        out, *fewer = (
            frozenset(node for footprint in parts for zone in footprint for node in zone.nodes)
            for parts in (taken, *lesser)
        )
        served, otherwise = self._served(out), np.min([self._served(nodes) for nodes in fewer], axis=0)
        bands, left = {}, _excess(otherwise, served)
        for wait_h in self.flows.waits_h if then is None else ():
            if not left.any():
                break
            at_steps = zip(self.levels, served, strict=True)
            served = np.array([self.flows.served(out, wait_h, level * self._load_kw, row) for level, row in at_steps])
            still = _excess(otherwise, served)
            bands[wait_h], left = left - still, still
        return bands | {math.inf: left}


def _excess(more: Floats, less: Floats) -> Floats:
    return np.maximum(more - less, 0).round(_DIGITS)


def _candidates(network: RatedNetwork, supply: Supply, options: Options, nodes: int) -> list[Sequence[Alike]]:
    """Return each outage, and each combination within a mesh. A trip comes last."""
    repairs, trips = outages_of(network, supply, options.isolation)
    outages = repairs + trips
    found: dict[tuple[int, ...], None] = dict.fromkeys((index,) for index in range(len(outages)))
    in_meshes = list(meshes(supply, [outage.footprint for outage in outages], len(repairs)))
    for order in range(2, options.order + 1):
        for mesh in in_meshes:
            for first in combinations(range(mesh.repairs), order - 1):
                for last in mesh.outages[first[-1] + 1 :]:
                    chosen = product(*(mesh.outages[hit] for hit in first), last)
                    found |= dict.fromkeys(tuple(sorted(one)) for one in chosen)
                if len(found) * nodes * _LEAST_STEPS_A_NODE > MAX_FLOW_STEPS:
                    raise too_much(network, "has too many combinations of outages to check for capacity", order)
    return [[outages[index] for index in key] for key in found]


def _ranges(loads: list[int]) -> Region:
    ranges: list[tuple[int, int]] = []
    for load in loads:
        start = ranges.pop()[0] if ranges and ranges[-1][1] == load else load
        ranges.append((start, load + 1))
    return tuple(ranges)
