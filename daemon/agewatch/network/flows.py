"""How much of each load a network can serve when its components have capacities.

Power takes any route that has room, as in a maximum flow: there are no impedances. Where the room runs out, the loads
behind that bottleneck all get the same share of what they lack.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from agewatch.network.supply import Supply
from agewatch.physics import Floats

# As a share of the whole demand. A flow below this is rounding.
_NOTHING = 1e-12

Room = list[dict[int, float]]
"""What each arc can still carry. Power enters node n at 2n, and leaves it at 2n + 1."""


class Flows:
    def __init__(self, supply: Supply, capacities_kw: Mapping[int, float]) -> None:
        self._links, self._closing_h = supply.graph()
        self._capacity_kw = [math.inf] * len(self._links)
        for component, kw in capacities_kw.items():
            if (node := supply.node_of(component)) is not None:
                self._capacity_kw[node] = min(self._capacity_kw[node], kw)
        self._outlets = [2 * (supply.node_of(load) or 0) + 1 for load in supply.loads]
        self.nodes = len(self._links)
        self.waits_h = sorted({hours for hours in self._closing_h if hours >= 0})
        """The times after which further open switches are closed."""
        self.steps = 0
        """A measure of the work done so far."""

    def served(self, out: Collection[int], wait_h: float, demand_kw: Floats, before: Floats) -> Floats:
        """Return the share of each load that is served with some nodes out, once switches have had `wait_h` to close.

        No load gets less than `before`, so a transfer takes only the room that is spare.
        """
        room, shares = self._room(out, wait_h), before.copy()
        connected = self._reached(self._tree(room, 0))
        shares[connected & (demand_kw == 0)] = 1
        lacking, rounding = connected & (shares < 1), _NOTHING * demand_kw.sum()
        while lacking.any():
            # Newton's method finds the highest level that all can have, and the loads that keep it from being higher.
            level, held, gaps = 1.0, lacking, (1 - shares) * lacking
            while level > 0:
                short_kw, reached = self._shortfall(room, (shares + level * gaps) * demand_kw, rounding)
                if short_kw <= 10 * rounding or not (behind := lacking & ~reached).any():
                    break
                level, held = max(level - short_kw / (gaps * demand_kw)[behind].sum(), 0), behind
            shares[held] += level * gaps[held]
            lacking = lacking & ~held
        return shares

    def _room(self, out: Collection[int], wait_h: float) -> Room:
        room: Room = [{} for _ in range(2 * self.nodes)]
        for node, others in enumerate(self._links):
            if node not in out and self._closing_h[node] <= wait_h:
                room[2 * node][2 * node + 1] = self._capacity_kw[node]
                room[2 * node + 1] = {2 * other: math.inf for other in others}
        return room

    def _tree(self, room: Room, rounding: float) -> dict[int, int]:
        """Return where each end that more power could reach would get it from."""
        self.steps += self.nodes
        parents, queue = {0: 0}, [0]
        for end in queue:
            for other, kw in room[end].items():
                if kw > rounding and other not in parents:
                    parents[other] = end
                    queue.append(other)
        return parents

    def _reached(self, parents: dict[int, int]) -> NDArray[np.bool_]:
        return np.array([outlet in parents for outlet in self._outlets])

    def _shortfall(self, empty: Room, demand_kw: Floats, rounding: float) -> tuple[float, NDArray[np.bool_]]:
        """Return what a maximum flow leaves unserved, and the loads that it could give more (Edmonds and Karp)."""
        room, lacking_kw = [arcs.copy() for arcs in empty], dict(zip(self._outlets, demand_kw.tolist(), strict=True))
        while True:
            parents = self._tree(room, rounding)
            if not (waiting := [end for end, kw in lacking_kw.items() if kw > rounding and end in parents]):
                return sum(lacking_kw.values()), self._reached(parents)
            for outlet in waiting:
                path, end = [], outlet
                while end:
                    path.append((parents[end], end))
                    end = parents[end]
                self.steps += len(path) // 2
                kw = min(lacking_kw[outlet], *(room[start][stop] for start, stop in path))
                lacking_kw[outlet] -= kw
                for start, stop in path:
                    room[start][stop] -= kw
                    room[stop][start] = room[stop].get(start, 0) + kw
