"""Which loads lose their supply when zones of a network are out, and how soon open switches can restore it.

Components in series become one node, and node 0 feeds every source. Nodes are numbered depth first along the tree of
quickest supply, so a subtree is a range of nodes and its loads are a range of loads. Links outside the tree are chords:
loops and ties. A question then costs in proportion to the zones' edges and the chords below them, not to the loads.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from agewatch.network.components import Kind, Network
from agewatch_drivers.errors import InputError

LIVE = -1.0
"""In place of a switching time, where no switch has to close."""

# The pieces that an outage cuts the tree into: what hangs from node 0, what is lost, and then one for each exit.
_FED, _OUT = 0, 1


class Loss(NamedTuple):
    """A range of loads that are cut off."""

    start: int
    stop: int
    transfer_h: float
    """Infinite where no open switch helps."""


@dataclass(frozen=True, eq=False, slots=True)
class Zone:
    """Nodes that go out together."""

    nodes: frozenset[int]
    tops: list[int]
    """Those whose parent is outside."""
    exits: list[int]
    """The subtrees that hang from it and that a chord might feed."""
    chords: int
    """How many ends of chords lie in those."""


class Supply:
    def __init__(self, network: Network) -> None:
        stretch_of, links, closing_h = _stretches(network)
        reach_h, children = _quickest_tree(links, closing_h)
        order, stack = [], [0]
        while stack:
            order.append(stack.pop())
            stack += children[order[-1]]
        number = {stretch: node for node, stretch in enumerate(order)}
        self._stretches = number, links, closing_h
        self.children = [[number[child] for child in children[stretch]] for stretch in order]
        self._node_of = [number.get(stretch) for stretch in stretch_of]
        self._parent, self._end = [0] * len(order), list(range(1, len(order) + 1))
        for node in reversed(range(len(order))):
            for child in self.children[node]:
                self._parent[child], self._end[node] = node, max(self._end[node], self._end[child])

        load_at = {}
        for index, component in enumerate(network.components):
            if component.kind is Kind.LOAD:
                _check_supplied(network, index, reach_h.get(stretch_of[index]))
                load_at[number[stretch_of[index]]] = index
        self.loads = [load_at[node] for node in sorted(load_at)]
        """The components that ranges of loads count through."""
        self._loads_before = [0, *accumulate(int(node in load_at) for node in range(len(order)))]

        self.closed: list[list[int]] = [[] for _ in order]
        """Each node's neighbours while all open switches are open."""
        far, hours, self._chords_before = [], [], [0]
        for node, stretch in enumerate(order):
            for neighbour in links[stretch]:
                other, wait_h = number[neighbour], max(reach_h[stretch], reach_h[neighbour])
                if wait_h == LIVE:
                    self.closed[node].append(other)
                if node != self._parent[other] and other != self._parent[node]:
                    far.append(other)
                    hours.append(wait_h)
            self._chords_before.append(len(far))
        self._near = np.repeat(np.arange(len(order)), np.diff(self._chords_before))
        self._far, self._chord_h = np.array(far, np.intp), np.array(hours)
        self._zones: dict[frozenset[int], Zone] = {}

    def graph(self) -> tuple[list[list[int]], list[float]]:
        """Return each node's neighbours with all switches closed, and its time to close, or LIVE."""
        number, links, closing_h = self._stretches
        return [[number[other] for other in links[one]] for one in number], [closing_h[one] for one in number]

    def node_of(self, component: int) -> int | None:
        """Return a component's node, or None if no source can reach it."""
        return self._node_of[component]

    def loads_below(self, node: int) -> int:
        return self._loads_before[self._end[node]] - self._loads_before[node]

    def zone(self, components: Iterable[int]) -> Zone:
        """Return the zone of some components: the same object for all that take out the same nodes."""
        nodes = frozenset(node for index in components if (node := self._node_of[index]) is not None)
        if nodes not in self._zones:
            tops = [node for node in nodes if self._parent[node] not in nodes]
            hanging = (child for node in nodes for child in self.children[node] if child not in nodes)
            exits = [child for child in hanging if self._chords_below(child)]
            if len(exits) > 2:
                # What cannot be fed with this zone out never can with more. Left in, each feeder of a bus would be
                # traced again for the breaker of every other.
                wait_h = self._trace(tops, exits)[2][_OUT + 1 :]
                exits = [node for node, hours in zip(exits, wait_h, strict=True) if hours < math.inf]
            self._zones[nodes] = Zone(nodes, tops, exits, sum(map(self._chords_below, exits)))
        return self._zones[nodes]

    def losses(self, zones: Collection[Zone]) -> list[Loss]:
        """Return the loads that are cut off while the zones are out, in order."""
        exits = [node for zone in zones for node in zone.exits if not any(node in other.nodes for other in zones)]
        starts, pieces, wait_h = self._trace([node for zone in zones for node in zone.tops], exits)
        found: list[Loss] = []
        for first, after, piece in zip(starts, starts[1:], pieces, strict=False):
            start, stop, hours = self._loads_before[first], self._loads_before[after], wait_h[piece]
            if start < stop and hours != LIVE:
                if found and found[-1].stop == start and found[-1].transfer_h == hours:
                    start = found.pop().start
                found.append(Loss(start, stop, hours))
        return found

    def _chords_below(self, node: int) -> int:
        return self._chords_before[self._end[node]] - self._chords_before[node]

    def _trace(self, tops: list[int], exits: list[int]) -> tuple[list[int], list[int], list[float]]:
        """Return the starts of ranges of nodes, the piece that each belongs to, and how soon each piece is fed."""
        marks = dict.fromkeys(tops, _OUT) | {node: piece for piece, node in enumerate(exits, _OUT + 1)}
        starts, pieces = self._pieces(marks)
        return starts, pieces, self._waits(starts, pieces, len(exits) + 2) if exits else [LIVE, math.inf]

    def _pieces(self, marks: dict[int, int]) -> tuple[list[int], list[int]]:
        """Cut the nodes into ranges, each of the piece that its nearest marked ancestor is marked with."""
        starts, pieces, inside = [0], [_FED], [(math.inf, _FED)]
        for node in [*sorted(marks), len(self._end)]:
            while inside[-1][0] <= node:
                starts.append(int(inside.pop()[0]))
                pieces.append(inside[-1][1])
            if node in marks:
                inside.append((self._end[node], marks[node]))
                starts.append(node)
                pieces.append(marks[node])
        return starts, pieces

    def _waits(self, starts: list[int], pieces: list[int], count: int) -> list[float]:
        """Return how soon each piece is fed through chords, directly or by way of other pieces."""
        spans = [
            np.arange(self._chords_before[first], self._chords_before[after])
            for first, after, piece in zip(starts, starts[1:], pieces, strict=False)
            if piece > _OUT
        ]
        chords, edges, labels = np.concatenate(spans), np.array(starts[1:]), np.array(pieces)
        near = labels[edges.searchsorted(self._near[chords], "right")]
        far = labels[edges.searchsorted(self._far[chords], "right")]
        hours, direct = self._chord_h[chords], np.full(count, math.inf)
        np.minimum.at(direct, near[far == _FED], hours[far == _FED])
        wait_h: list[float] = [LIVE, *direct[1:].tolist()]
        between, onward = (far > _OUT) & (far != near), defaultdict(list)
        for piece, *chord in zip(near[between].tolist(), far[between].tolist(), hours[between].tolist(), strict=True):
            onward[piece].append(chord)
        queue = sorted((wait_h[piece], piece) for piece in onward)
        while queue:
            here_h, piece = heapq.heappop(queue)
            for other, chord_h in onward.pop(piece, ()):
                if (through_h := max(here_h, chord_h)) < wait_h[other]:
                    wait_h[other] = through_h
                    heapq.heappush(queue, (through_h, other))
        return wait_h


def _stretches(network: Network) -> tuple[list[int], list[set[int]], list[float]]:
    """Join components in series. Return each one's stretch, and each stretch's neighbours and time to close."""
    components = network.components
    in_series = [
        component.kind is not Kind.OPEN_SWITCH and len(links) + (component.kind in (Kind.SOURCE, Kind.LOAD)) <= 2
        for component, links in zip(components, network.links, strict=True)
    ]
    stretch_of, closing_h = [0] * len(components), [LIVE]
    for first, component in enumerate(components):
        if stretch_of[first]:
            continue
        stack = [first]
        while stack:
            index = stack.pop()
            stretch_of[index] = len(closing_h)
            if in_series[index]:
                stack += (other for other in network.links[index] if in_series[other] and not stretch_of[other])
        closing_h.append(component.switch_h if component.kind is Kind.OPEN_SWITCH else LIVE)
    links: list[set[int]] = [set() for _ in closing_h]
    for index, stretch in enumerate(stretch_of):
        links[stretch] |= {stretch_of[other] for other in network.links[index]} - {stretch}
        if components[index].kind is Kind.SOURCE:
            links[stretch].add(0)
            links[0].add(stretch)
    return stretch_of, links, closing_h


def _quickest_tree(links: list[set[int]], closing_h: list[float]) -> tuple[dict[int, float], list[list[int]]]:
    """Return how soon each stretch can be fed, which is the time of the slowest switch on its way, and its children."""
    reach_h, queue = {0: LIVE}, [(LIVE, 0, 0)]
    children: list[list[int]] = [[] for _ in links]
    while queue:
        hours, depth, stretch = heapq.heappop(queue)
        for other in links[stretch]:
            if other not in reach_h:
                reach_h[other] = max(hours, closing_h[other])
                children[stretch].append(other)
                heapq.heappush(queue, (reach_h[other], depth + 1, other))
    return reach_h, children


def _check_supplied(network: Network, load: int, reach_h: float | None) -> None:
    if reach_h is None:
        raise InputError(f"{network.place(load)} has no path to a source. Mend connects on its way there.")
    if reach_h != LIVE:
        raise InputError(
            f"{network.place(load)} has no path to a source but through an open_switch. "
            "Make the switch that is closed in normal running a disconnect or a breaker."
        )
