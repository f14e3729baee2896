"""What goes out with a component: up to the nearest switches of some kinds."""

from collections.abc import Collection

from agewatch.network.components import Kind, Network
from agewatch.network.supply import Supply, Zone

Footprint = frozenset[Zone]
"""The zones that one outage takes. They stay apart, so that the switches around a large zone can share it."""

TRIPPING = (Kind.BREAKER, Kind.FUSE, Kind.OPEN_SWITCH)
ISOLATING = (*TRIPPING, Kind.DISCONNECT)


def footprints(network: Network, supply: Supply, borders: Collection[Kind]) -> list[Footprint]:
    """Return each component's footprint. A switch takes the zones on all its sides, but a fuse only itself."""
    links = network.links
    is_border = [component.kind in borders for component in network.components]
    # Opening a switch with two sides takes out nothing that the loss of one side has not.
    is_junction = [border and len(sides) > 2 for border, sides in zip(is_border, links, strict=True)]
    zone_of: dict[int, Zone] = {}
    for first in range(len(links)):
        if is_border[first] or first in zone_of:
            continue
        inside, stack = {first}, [first]
        while stack:
            fresh = [other for other in links[stack.pop()] if not is_border[other] and other not in inside]
            inside.update(fresh)
            stack += fresh
        opened = {other for index in inside for other in links[index] if is_junction[other]}
        zone_of |= dict.fromkeys(inside, supply.zone(inside | opened))

    def around(switch: int) -> Footprint:
        if network.components[switch].kind is Kind.FUSE:
            return frozenset([supply.zone([switch])])
        sides = {zone_of[other] for other in links[switch] if other in zone_of}
        own = supply.zone([switch, *(other for other in links[switch] if is_junction[other])])
        return frozenset(sides if any(own.nodes <= side.nodes for side in sides) else {own, *sides})

    return [around(index) if is_border[index] else frozenset([zone_of[index]]) for index in range(len(links))]
