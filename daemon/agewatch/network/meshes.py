"""The search for pairs and triples of outages that cut a load off together.

Such outages all lie in one mesh: a part of the closed network that no single node splits. Within a mesh every
combination is tried, each as one bit of an array, so that one pass over the nodes floods thousands of them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.network.supply import Supply, Zone
from agewatch.network.zones import Footprint

Bits = NDArray[np.uint8]


class Mesh(NamedTuple):
    links: list[list[int]]
    """The neighbours of its nodes. Node 0 is where the supply enters, and later nodes are further from it."""
    outlets: list[int]
    """The nodes that feed loads."""
    hits: list[frozenset[int]]
    """The different sets of nodes that outages take: first those of repairs, then those of trips."""
    outages: list[list[int]]
    """The outages behind each of those."""
    repairs: int
    """How many of them are of repairs."""

    @property
    def is_ring(self) -> bool:
        """Whether every node has two ways to the supply and no more, so that a third outage is never needed."""
        return all(len(neighbours) == 2 for neighbours in self.links)

    @property
    def bits(self) -> int:
        """The size of one flood."""
        return len(self.links) * self.repairs * len(self.hits)


def meshes(supply: Supply, outages: Sequence[Footprint], repairs: int) -> Iterator[Mesh]:
    """Yield each mesh with the outages that touch it. The first `repairs` outages are repairs, and the rest trips."""
    outages_with: defaultdict[Zone, list[int]] = defaultdict(list)
    for outage, footprint in enumerate(outages):
        for zone in footprint:
            outages_with[zone].append(outage)
    zones_at = defaultdict(list)
    for zone in outages_with:
        for node in zone.nodes:
            zones_at[node].append(zone)
    for entry, inside in _blocks(supply.closed):
        nodes, number = [entry], {entry: 0}
        links: list[list[int]] = []
        for node in nodes:
            neighbours = [other for other in supply.closed[node] if other in inside or other == entry]
            for other in neighbours:
                if other not in number:
                    number[other] = len(nodes)
                    nodes.append(other)
            links.append([number[other] for other in neighbours])
        outlets = [
            number[node]
            for node in nodes[1:]
            if supply.loads_below(node) > sum(supply.loads_below(c) for c in supply.children[node] if c in inside)
        ]
        taken = defaultdict(list)
        for node in inside:
            for zone in zones_at[node]:
                taken[zone].append(number[node])
        parts = {zone: frozenset(numbers) for zone, numbers in taken.items()}
        alike = defaultdict(list)
        for outage in sorted({outage for zone in parts for outage in outages_with[zone]}):
            # One that takes the entry cuts the whole mesh off alone.
            if not any(entry in zone.nodes for zone in outages[outage]):
                hit = frozenset[int]().union(*(parts[zone] for zone in outages[outage] if zone in parts))
                alike[outage < repairs, hit].append(outage)
        mesh = Mesh(links, outlets, [hit for _, hit in alike], list(alike.values()), sum(kind for kind, _ in alike))
        if outlets and mesh.repairs:
            yield mesh


def minimal_cuts(mesh: Mesh, order: int) -> Iterator[list[int]]:
    """Yield the pairs and triples of `hits` that cut an outlet off, while no fewer of them do. One may be a trip."""
    count, repairs = len(mesh.hits), mesh.repairs
    spared = np.ones((len(mesh.links), count), bool)
    for column, hit in enumerate(mesh.hits):
        spared[list(hit), column] = False
    later = np.packbits(np.arange(count) > np.arange(repairs)[:, None], axis=1)

    def by_pairs(by_one: Bits) -> Bits:
        """From a bit for each hit, make a row for each repair with the bits that hold for both."""
        both: Bits = by_one[:, None, :] * np.unpackbits(by_one, axis=1, count=repairs)[:, :, None]
        return both

    def found(cut: Bits) -> list[list[int]]:
        pairs: list[list[int]] = np.argwhere(np.unpackbits(np.bitwise_or.reduce(cut), axis=1)).tolist()
        return pairs

    spared_by_one = np.packbits(spared, axis=1)
    spared_by_two = by_pairs(spared_by_one)
    fed_after_two = _flood(mesh.links, spared_by_two)[mesh.outlets]
    yield from found(by_pairs(_flood(mesh.links, spared_by_one)[mesh.outlets]) & ~fed_after_two & later)
    for first in range(repairs - 1 if order > 2 else 0):
        rest = slice(first + 1, None)
        fed = _flood(mesh.links, spared_by_two[:, rest] * spared[:, first, None, None])[mesh.outlets]
        cut = by_pairs(fed_after_two[:, first])[:, rest] & fed_after_two[:, rest] & ~fed & later[rest]
        yield from ([first, first + 1 + second, third] for second, third in found(cut))


def _flood(links: list[list[int]], spared: Bits) -> Bits:
    """Return, for each node, the bits in which a path of spared nodes leads to it from node 0."""
    fed = np.zeros_like(spared)
    fed[0] = spared[0]
    sweep, changed = list(range(1, len(links))), True
    while changed:
        changed = False
        for node in sweep:
            first, second, *others = links[node]
            reached = fed[first] | fed[second]
            for other in others:
                reached |= fed[other]
            reached &= spared[node]
            changed = changed or reached.tobytes() != fed[node].tobytes()
            fed[node] = reached
        sweep.reverse()
    return fed


def _blocks(links: list[list[int]]) -> Iterator[tuple[int, set[int]]]:
    """Yield each biconnected part with a loop: its node nearest to node 0, and its others (Hopcroft and Tarjan)."""
    found, low, pending = {0: 0}, {0: 0}, [0]
    path = [(0, iter(links[0]), 0)]
    while path:
        node, neighbours, mark = path[-1]
        for other in neighbours:
            if other not in found:
                found[other] = low[other] = len(found)
                path.append((other, iter(links[other]), len(pending)))
                pending.append(other)
                break
            low[node] = min(low[node], found[other])
        else:
            path.pop()
            if path:
                parent = path[-1][0]
                low[parent] = min(low[parent], low[node])
                if low[node] >= found[parent]:
                    if len(pending) - mark > 1:
                        yield parent, set(pending[mark:])
                    del pending[mark:]
