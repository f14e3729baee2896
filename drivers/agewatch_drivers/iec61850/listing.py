"""A device's report control blocks and points, for `probe`. It only reads."""

import contextlib
import json

from open61850.mms import OBJECT_CLASS_DOMAIN, OBJECT_CLASS_NAMED_VARIABLE, ObjectName

from agewatch_drivers.iec61850.blocks import State
from agewatch_drivers.iec61850.link import REFUSALS, Link, path_of
from agewatch_drivers.iec61850.points import MAIN_VALUES, Located
from agewatch_drivers.iec61850.references import BLOCK_CONSTRAINTS
from agewatch_drivers.station.feed import Feed

_ENDINGS = tuple(f".{ending}" for ending in MAIN_VALUES)


async def offer_points(link: Link, feed: Feed) -> None:
    """Offer each measurement and status under every block that reports it, or else under none."""
    objects = await _objects(link)
    blocks = dict([await _block(link, path) for path, constraint in objects.items() if constraint in BLOCK_CONSTRAINTS])
    for path, constraint in objects.items():
        leaves = await link.read(path) if constraint in ("MX", "ST") else {}
        for point in (Located.among(leaves, path, value) for value in leaves if value.endswith(_ENDINGS)):
            keys = f"reference = {json.dumps(point.value.replace(f'.{constraint}.', '.', 1))}"
            about = f"{point.value_in(leaves)}" + (f" ({bad})" if (bad := point.bad_in(leaves)) else "")
            reporting = [line for line, members in blocks.items() if any(map(point.is_within, members))]
            for line in reporting or [""]:
                feed.offer(keys, about, line)


async def _objects(link: Link) -> dict[str, str]:
    """Return the path of every data object and control block, with its functional constraint."""
    found = {}
    for domain in await link.names(OBJECT_CLASS_DOMAIN):
        with contextlib.suppress(*REFUSALS):
            for item in await link.names(OBJECT_CLASS_NAMED_VARIABLE, domain):
                if item.count("$") == 2 and (domain + item).isascii():
                    found[path_of(ObjectName(item, domain))] = item.split("$")[1]
    return found


async def _block(link: Link, path: str) -> tuple[str, list[str]]:
    """Return a block's line for the site file, and the members of its data set."""
    state, members = State(await link.read(path)), []
    with contextlib.suppress(*REFUSALS):
        members = await link.members(state["DatSet"]) if state["DatSet"] else []
    kind = "buffered" if ".BR." in path else "unbuffered"
    return f"report = {json.dumps(path)}  # {kind}, {state.holder or 'free at present'}", members
