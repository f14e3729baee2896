"""Network files for tests and benchmarks, and a reference solution that tries everything in the plainest way."""

import math
import random
from functools import cache
from itertools import combinations

from tests.harness import cli

COLUMNS = [
    *("id", "kind", "connects", "active_per_year", "passive_per_year", "switch_h", "repair_h", "customers", "load_kw"),
    *("asset", "maintenance_per_year", "maintenance_h", "adverse_per_year"),
]


def row(name, kind, connects="", *numbers, **cells):
    """`numbers` fill the columns from active_per_year on."""
    return dict(zip(COLUMNS, (name, kind, connects, *numbers), strict=False)) | cells


def load(name, connects, customers=10, load_kw=100):
    return row(name, "load", connects, customers=customers, load_kw=load_kw)


def write(path, rows):
    columns = COLUMNS + ["capacity_kw"] * any("capacity_kw" in cells for cells in rows)
    lines = [columns, *([str(cells.get(column, "")) for column in columns] for cells in rows)]
    path.write_text("".join(",".join(line) + "\n" for line in lines), encoding="utf-8")
    return path


def solve(folder, rows, *options):
    return cli("network", write(folder / "network.csv", rows), "--json", *options).json()


def radial(feeders, sections, tie_every, switch="disconnect"):
    """Return feeders of five components a section, tied in pairs at every so many sections from their ends."""
    rows = [row("grid", "source", "", 0.01, 0, 1, 4), row("bar", "bus", "grid", 0.001, 0, 1, 2)]
    for feeder in range(feeders):
        before = "bar"
        for section in range(sections):
            at = f"{feeder}.{section}"
            rows += [
                row(f"switch{at}", switch if section else "breaker", before, 0.002, 0.001, 1, 4),
                row(f"line{at}", "line", f"switch{at}", 0.05, 0, 1, 5),
                row(f"fuse{at}", "fuse", f"line{at}", 0.002, 0, 1, 1),
                row(f"transformer{at}", "transformer", f"fuse{at}", 0.015, 0, 1, 10),
                load(f"load{at}", f"transformer{at}"),
            ]
            before = f"line{at}"
            if feeder % 2 and (sections - 1 - section) % tie_every == 0:
                ends = f"line{at} line{feeder - 1}.{section}"
                rows.append(row(f"tie{at}", "open_switch", ends, switch_h=2 + section / sections))
    return rows


def grid(side):
    """Return a square of buses fed at two corners, with a line and two breakers between neighbours."""
    rows = [row("a", "source", "bus0.0", 0.01, 0, 1, 4), row("b", "source", f"bus{side - 1}.{side - 1}", 0.01, 0, 1, 4)]
    for x in range(side):
        for y in range(side):
            rows += [row(f"bus{x}.{y}", "bus", "", 0.01, 0, 1, 8), load(f"load{x}.{y}", f"bus{x}.{y}")]
            for other in [f"{x - 1}.{y}"] * (x > 0) + [f"{x}.{y - 1}"] * (y > 0):
                line = f"line{x}.{y}-{other}"
                rows.append(row(line, "line", "", 0.3, 0, 1, 10))
                for end in (f"{x}.{y}", other):
                    rows.append(row(f"{line}@{end}", "breaker", f"{line} bus{end}", 0.005, 0.005, 1, 20))
    return rows


def random_mesh(seed):
    """Return a small network with loops, several sources, ties, dead sections and switches of any number of sides."""
    chance = random.Random(seed)
    rows = []

    def add(kind, *neighbours):
        rates = [chance.choice([0, 1, 1]) * round(chance.uniform(0.1, 2), 2) for _ in range(2)]
        times = chance.choice([0.5, 1, 2, 3, 8]), chance.choice([1, 5, 24, 100])
        rows.append(row(f"c{len(rows)}", kind, " ".join(neighbours), *rates, *times))
        return rows[-1]["id"]

    switches = ["breaker", "breaker", "breaker", "disconnect", "fuse", "line"]
    junctions = [add("bus", add("breaker", add("source")))]
    for _ in range(chance.randint(1, 3)):
        junctions.append(add("bus", add(chance.choice(switches), chance.choice(junctions))))
    for _ in range(chance.randint(0, 2)):
        add(chance.choice(switches), add("source"), chance.choice(junctions))
    for _ in range(chance.randint(1, 4)):
        add(chance.choice(switches), *chance.sample(junctions, 2))
    if chance.random() < 0.5:
        # A further infeed, whose breaker trips for a fault that a disconnect then isolates.
        infeed = add("bus", add("source"))
        add("breaker", infeed, junctions[-1])
        add("line", add("disconnect", infeed))
    closed = [cells["id"] for cells in rows]
    for _ in range(chance.randint(0, 2)):
        add(chance.choice(switches), *chance.sample(closed, 2))
    for _ in range(chance.randint(0, 2)):
        far = chance.choice([chance.choice(closed), chance.choice(junctions), None]) or add(
            chance.choice(["source", "line"])
        )
        for near in chance.sample(junctions, chance.randint(1, 2)):
            add("open_switch", near, far)
    for index in range(chance.randint(1, 3)):
        feeds = " ".join(chance.sample(junctions, chance.choice([1, 1, 1, 2])))
        rows.append(load(f"load{index}", feeds, chance.randint(1, 50), chance.randint(1, 500)))
    chance.shuffle(rows)
    return rows


def brute_force(rows, isolation, transfer):
    """Return each load's cut sets as {(ids, id of the active one or None): (failures a year, hours a year)}."""
    by_id = {cells["id"]: cells for cells in rows}
    kind = {name: cells["kind"] for name, cells in by_id.items()}
    links = {name: set(cells["connects"].split()) for name, cells in by_id.items()}
    for name in links:
        for other in list(links[name]):
            links[other].add(name)
    ties = {name: by_id[name]["switch_h"] for name in by_id if kind[name] == "open_switch"}

    def spread(starts, passes):
        found, queue = set(starts), list(starts)
        for name in queue:
            fresh = links[name] - found
            found |= fresh
            queue += filter(passes, fresh)
        return found

    @cache
    def zone(name, active):
        if kind[name] == "fuse" or (isolation == "each" and not active):
            return {name}
        borders = ["breaker", "fuse", "open_switch"] + ["disconnect"] * (not active)
        return spread([name], lambda other: kind[other] not in borders)

    @cache
    def supplied(names, active, closed_within_h=-1):
        out = {tie for tie in ties if ties[tie] > closed_within_h}.union(*(zone(one, one == active) for one in names))
        sources = [name for name in by_id if kind[name] == "source" and name not in out]
        return spread(sources, lambda other: other not in out) - out

    def rate(name, active):
        return by_id[name].get("active_per_year", 0) + (not active) * by_id[name].get("passive_per_year", 0)

    found = {name: {} for name in by_id if kind[name] == "load"}
    failing = sorted(name for name in by_id if rate(name, False))
    for names in (names for order in (1, 2, 3) for names in combinations(failing, order)):
        for active in (None, *(name for name in names if rate(name, True))):
            lost = found.keys() - supplied(names, active)
            for fewer in combinations(names, len(names) - 1):
                lost &= supplied(fewer, active)
            if active:
                lost &= supplied(names, None)
            hours = [by_id[name]["switch_h" if name == active else "repair_h"] for name in names]
            overlap_h = 1 / sum(1 / one for one in hours)
            down = math.prod(rate(name, name == active) * one / 8760 for name, one in zip(names, hours, strict=True))
            for name in lost:
                waits = [] if active else [wait for wait in ties.values() if name in supplied(names, None, wait)]
                outage_h = min(waits) if waits and transfer == "always" else min([overlap_h, *waits])
                found[name][names, active] = 8760 * down / overlap_h, 8760 * down / overlap_h * outage_h
    return found
