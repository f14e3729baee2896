"""Reading a network file. Every error names the line and the mend."""

import difflib
import re
from pathlib import Path

from agewatch.network.components import Component, Kind, Network, RatedNetwork
from agewatch.physics import HOURS_A_YEAR
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables.names import name_key
from agewatch_drivers.tables.table import Table, read_table

MAX_COMPONENTS = 50_000
MAX_LINKS = 100_000
MAX_ID_CHARS = 100

REQUIRED = ["id", "kind", "connects", "active_per_year", "passive_per_year", "switch_h", "repair_h"]
REQUIRED += ["customers", "load_kw"]
OPTIONAL = ["asset", "maintenance_per_year", "maintenance_h", "adverse_per_year"]
CAPACITY = "capacity_kw"

_HIGHEST = {"customers": 1e9, "load_kw": 1e9, "adverse_per_year": 1e5}
_HIGHEST |= dict.fromkeys(("active_per_year", "passive_per_year", "maintenance_per_year"), 1e3)
_HIGHEST |= dict.fromkeys(("switch_h", "repair_h", "maintenance_h"), 1e5)
_KINDS = {name_key(kind): kind for kind in Kind}
# Adding up cut sets overstates outages by about the share of the time that components are out.
_RARE_SHARE = 0.05


def read_network(path: Path) -> Network:
    table = read_table(path, expected=[*REQUIRED, *OPTIONAL, CAPACITY])
    columns = _columns(table)
    if len(table.rows) > MAX_COMPONENTS:
        raise InputError(f"{path}: has more than the limit of {MAX_COMPONENTS:,} components. Study it in parts.")
    rows = [{name: row[place] for name, place in columns.items()} for row in table.rows]
    components = [_component(table, cells, line) for cells, line in zip(rows, table.lines, strict=True)]
    for kind in (Kind.SOURCE, Kind.LOAD):
        if not any(component.kind is kind for component in components):
            raise InputError(f"{path}: has no {kind}. Add a row whose kind is {kind}.")
    network = Network(path, components, [[] for _ in components], [])
    _link(network, [cells["connects"] for cells in rows])
    network.notes.extend(_doubts(network))
    return _with_capacities(table, network)


def _with_capacities(table: Table, network: Network) -> Network:
    if (column := table.column(CAPACITY)) is None:
        # A note and no error, since a column such as capacity_mva may well be the user's own.
        for heading in table.header:
            if "capacity" in name_key(heading) or difflib.get_close_matches(name_key(heading), ["capacitykw"], 1, 0.8):
                network.notes.append(f"The column {excerpt(heading)} is not read. Capacities go in {CAPACITY}.")
        return network
    rated = RatedNetwork(*network)
    rated.capacities_kw = {}
    for index, row in enumerate(table.rows):
        if cell := row[column]:
            if network.components[index].kind is Kind.LOAD:
                raise InputError(f"{network.place(index)} is a load, but has {CAPACITY}. Its demand goes in load_kw.")
            if (kw := table.number(cell)) is None or not 0 < kw <= 1e9:
                mend = "Write a number above 0 and up to 1,000,000,000, or leave it empty for no limit."
                raise InputError(f"{network.place(index)} has {CAPACITY} '{excerpt(cell)}'. {mend}")
            rated.capacities_kw[index] = kw
    if not rated.capacities_kw:
        return network
    if idle := [row.id for row in network.components if row.kind is Kind.LOAD and not row.load_kw]:
        network.notes.append(f"No load_kw, so never short of capacity: {some(idle)}.")
    return rated


def _columns(table: Table) -> dict[str, int]:
    columns = {name: place for name in (*REQUIRED, *OPTIONAL) if (place := table.column(name)) is not None}
    absent = {name_key(name): name for name in (*REQUIRED, *OPTIONAL) if name not in columns}
    for place, heading in enumerate(table.header):
        # Other columns are the user's own, but a misspelt one must not silently count as 0.
        if place not in columns.values() and (near := difflib.get_close_matches(name_key(heading), absent, 1, 0.8)):
            raise InputError(f"{table.path}: {excerpt(heading)} is not a column. Did you mean {absent[near[0]]}?")
    if missing := [name for name in REQUIRED if name not in columns]:
        raise InputError(f"{table.path}: has no column {missing[0]}. The header needs {','.join(REQUIRED)}.")
    return columns


def _component(table: Table, cells: dict[str, str], line: int) -> Component:
    name, place = cells["id"], f"{table.path}: line {line}:"
    if not name:
        raise InputError(f"{place} the id is empty. Give the row one, or remove the row.")
    if " " in name or not name.isprintable() or len(name) > MAX_ID_CHARS:
        raise InputError(f"{place} the id '{excerpt(name)}' must be one word of up to {MAX_ID_CHARS} characters.")
    place += f" {name}"
    if (kind := _KINDS.get(name_key(cells["kind"]))) is None:
        spelled = excerpt(cells["kind"])
        raise InputError(f"{place} cannot be of the kind '{spelled}'. {suggest(spelled, Kind)}")
    numbers = {}
    for column, highest in _HIGHEST.items():
        if cell := cells.get(column):
            if (number := table.number(cell)) is None:
                raise InputError(f"{place} has {column} '{excerpt(cell)}'. Write a number, or leave it empty for 0.")
            if not 0 <= number <= highest:
                problem = "negative" if number < 0 else "too large"
                raise InputError(f"{place} has {column} {number:g}, which is {problem}. Use 0 to {highest:,.0f}.")
            numbers[column] = abs(number)
    component = Component(name, kind, line, cells.get("asset", ""), **numbers)
    if kind is not Kind.LOAD and (component.customers or component.load_kw):
        raise InputError(f"{place} has customers or load_kw, but is a {kind}. Put them on a load connected to it.")
    return component


def _link(network: Network, connects: list[str]) -> None:
    places: dict[str, int] = {}
    for index, component in enumerate(network.components):
        if (first := places.setdefault(component.id, index)) != index:
            raise InputError(
                f"{network.place(index)} is also the id on line {network.components[first].line}. Change one."
            )
    links: set[tuple[int, int]] = set()
    for index, cell in enumerate(connects):
        for word in cell.split():
            for name in [word] if word in places else filter(None, re.split("[,;]", word)):
                if name not in places:
                    spelled = excerpt(name)
                    hint = suggest(spelled, (other for other in places if places[other] != index))
                    raise InputError(f"{network.place(index)} connects to {spelled}, which is not an id. {hint}")
                if places[name] == index:
                    raise InputError(f"{network.place(index)} connects to itself. Name its neighbours only.")
                links.add((min(index, places[name]), max(index, places[name])))
        if len(links) > MAX_LINKS:
            raise InputError(f"{network.path}: has more than the limit of {MAX_LINKS:,} links. Study it in parts.")
    for one, other in sorted(links):
        network.links[one].append(other)
        network.links[other].append(one)


def _doubts(network: Network) -> list[str]:
    """Say what is allowed, but likely to be a slip or to make the figures poor."""
    rows = network.components
    in_series = (Kind.LINE, Kind.TRANSFORMER, Kind.BREAKER, Kind.FUSE, Kind.DISCONNECT, Kind.OPEN_SWITCH)
    found = {
        "Connected on one side or none": [
            row for row, links in zip(rows, network.links, strict=True) if len(links) < 1 + (row.kind in in_series)
        ],
        "No repair_h, so failures cost no time": [row for row in rows if row.can_fail and not row.repair_h],
        "No maintenance_h, so maintenance costs no time": [
            row for row in rows if row.maintenance_per_year and not row.maintenance_h
        ],
        "No switch_h, so transfers take no time": [
            row for row in rows if row.kind is Kind.OPEN_SWITCH and not row.switch_h
        ],
        "No customers, so left out of SAIFI and SAIDI": [
            row for row in rows if row.kind is Kind.LOAD and not row.customers
        ],
        f"Out for over {_RARE_SHARE:.0%} of the year, where sums of cut sets overstate outages": [
            row
            for row in rows
            if row.per_year * row.repair_h + row.maintenance_per_year * row.maintenance_h > _RARE_SHARE * HOURS_A_YEAR
        ],
    }
    return [f"{doubt}: {some([row.id for row in which])}." for doubt, which in found.items() if which]


def some(names: list[str]) -> str:
    """List the first few names."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
