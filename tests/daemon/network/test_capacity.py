"""Capacities and load steps, against hand calculations and an enumeration that knows no flows."""

import math
import random
from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from tests.daemon.network.networks import grid, load, random_mesh, row, solve, write
from tests.harness import cli

EACH = ("--isolation", "each")
INDICES = ("saifi", "saidi_h", "ens_mwh")
# Both units are out 0.1 · 0.1 · (50 + 50) / 8760 times a year, for 25 h.
BOTH = 1 / 8760


def substation(*more, unit_kw=20_000, town_kw=30_000):
    units = [row(name, "transformer", "grid bus", 0, 0.1, 1, 50, capacity_kw=unit_kw) for name in ("a", "b")]
    return [row("grid", "source"), row("bus", "bus"), *units, load("town", "bus", 900, town_kw), *more]


def indices(found):
    return [found[key] for key in INDICES]


def test_two_20_mw_units_under_30_mw_are_not_redundant(tmp_path):
    found = solve(tmp_path, substation(), *EACH)
    # Either unit sheds 10 MW, and both the other 20.
    expected = [0.2 / 3 + BOTH * 2 / 3, 10 / 3 + 25 * BOTH * 2 / 3, 10 * 10 + 25 * BOTH * 20]
    assert indices(found) == pytest.approx(expected)
    assert [cut["share"] for cut in found["loads"]["town"]["cut_sets"]] == pytest.approx([1 / 3, 1 / 3, 2 / 3])
    assert "a, for 33.3 % of the customers" in cli("network", tmp_path / "network.csv", *EACH).out
    exactly_enough = solve(tmp_path, substation(unit_kw=30_000), *EACH)
    assert indices(exactly_enough) == pytest.approx([BOTH, 25 * BOTH, 25 * BOTH * 30])


def test_only_the_steps_above_one_units_capacity_shed_load(tmp_path):
    found = solve(tmp_path, substation(), *EACH, "--load-steps", "100:0.25,60:0.75,0:0")
    assert found["saifi"] == pytest.approx(0.25 * (0.2 / 3 + BOTH * 2 / 3) + 0.75 * BOTH)
    mwh = 0.25 * (100 + 25 * BOTH * 20) + 0.75 * 25 * BOTH * 18
    assert (found["ens_mwh"], found["loads"]["town"]["ens_mwh"]) == pytest.approx((mwh, mwh))
    unlimited = solve(tmp_path, substation(unit_kw=""), *EACH, "--load-steps", "100:0.25,60:0.75")
    assert indices(unlimited) == pytest.approx([BOTH, 25 * BOTH, 25 * BOTH * 21])
    assert unlimited["loads"]["town"]["ens_mwh"] == pytest.approx(25 * BOTH * 21)


def test_a_transfer_takes_only_what_the_other_feeder_can_spare(tmp_path):
    rows = [row("a", "source", "", 0, 0.5, 1, 10, maintenance_per_year=2, maintenance_h=4), load("east", "a", 1, 800)]
    rows += [row("b", "source", capacity_kw=1000), load("west", "b", 1, 400)]
    loads = solve(tmp_path, [*rows, row("tie", "open_switch", "east west", switch_h=2)], *EACH)["loads"]
    # 600 of the 800 kW are back after 2 h.
    assert loads["east"]["unavailable_h_per_year"] == pytest.approx(0.5 * (0.75 * 2 + 0.25 * 10))
    assert (loads["east"]["failures_per_year"], loads["west"]["failures_per_year"]) == (0.5, 0)
    assert loads["east"]["planned_h_per_year"] == pytest.approx(2 * 4 * 0.25)


def test_the_site_file_takes_load_steps(rig):
    write(rig.folder / "net.csv", substation())
    site = '[assets.g1]\nkind = "stator"\n[network]\nfile = "net.csv"\nisolation = "each"\nload_steps = '
    found = rig.configure(site + "[[100, 0.25], [60, 0.75]]").status()["network"]
    assert found["saifi"] == pytest.approx(0.25 * (0.2 / 3 + BOTH * 2 / 3) + 0.75 * BOTH)
    assert "add up to 0.25" in rig.configure(site + "[[100, 0.25]]").cli("check").err


@pytest.mark.parametrize(
    ("rows", "steps", "said"),
    [
        (substation(unit_kw=20), "100:1", "line 6: town gets only 40 of its 30,000 kW with nothing out"),
        (substation(), "150:0.1,50:0.9", "gets only 40,000 of its 45,000 kW"),
        (substation(unit_kw=0), "100:1", "line 4: a has capacity_kw '0'"),
        (substation(unit_kw="big"), "100:1", "leave it empty for no limit"),
        (substation(load("mill", "bus") | {"capacity_kw": 5}), "100:1", "mill is a load"),
        (substation(), "100", "PERCENT:PROBABILITY"),
        (substation(), "100:30,60:70", "a probability from 0 to 1"),
        (substation(), "nan:1", "a percentage of the load"),
        (substation(), "100:0.3,60:0.6", "add up to 0.9"),
        ([*grid(5), row("spur", "line", "a", capacity_kw=5)], "100:1", "lower the order to 2"),
    ],
)
def test_what_cannot_be_studied_is_refused_with_the_cause(tmp_path, rows, steps, said):
    result = cli("network", write(tmp_path / "network.csv", rows), "--load-steps", steps)
    assert (result.code, said in result.err) == (2, True), result.err


def test_a_capacity_in_another_column_is_not_passed_over_in_silence(tmp_path):
    path = write(tmp_path / "network.csv", substation())
    path.write_text(path.read_text().replace("capacity_kw", "capacity_mva"))
    assert "The column capacity_mva is not read. Capacities go in capacity_kw." in cli("network", path).out


def enumerated(rows, isolation, steps):
    """Return each load's interruptions, hours and MWh a year, from every combination of up to three failures.

    What a group of loads can get is the cheapest set of rated components whose loss cuts it off (max-flow min-cut).
    """
    by_id = {cells["id"]: cells for cells in rows}
    kind = {name: cells["kind"] for name, cells in by_id.items()}
    named = {name: cells["connects"].split() for name, cells in by_id.items()}
    links = {a: {b for b in by_id if b in named[a] or a in named[b]} for a in by_id}
    loads = [name for name in by_id if kind[name] == "load"]
    rated = [name for name in by_id if "capacity_kw" in by_id[name]]
    ties = {name: by_id[name]["switch_h"] for name in by_id if kind[name] == "open_switch"}
    load_kw = np.array([by_id[name]["load_kw"] for name in loads])

    def subsets(items):
        return [part for count in range(len(items) + 1) for part in combinations(items, count)]

    def spread(queue, stops):
        found = set(queue)
        for name in queue:
            queue += links[name] - found - stops
            found |= links[name]
        return found

    @cache
    def zone(name, active):
        borders = ["breaker", "fuse", "open_switch"] + ["disconnect"] * (not active)
        alone = kind[name] == "fuse" or (isolation == "each" and not active)
        return {name} if alone else spread([name], {other for other in by_id if kind[other] in borders})

    @cache
    def fed(out):
        found = spread([name for name in by_id if kind[name] == "source" and name not in out], out) - out
        return {index for index, name in enumerate(loads) if name in found}

    @cache
    def served(out, level, wait_h=-1):
        earlier = [hours for hours in (-1, *ties.values()) if hours < wait_h]
        kw = served(out, level, max(earlier)) * level * load_kw if earlier else 0.0 * load_kw
        out |= {tie for tie in ties if ties[tie] > wait_h}
        cuts = [(sum(by_id[name]["capacity_kw"] for name in cut), fed(out.union(cut))) for cut in subsets(rated)]
        most = {
            group: min((cost for cost, still in cuts if still.isdisjoint(group)), default=math.inf)
            for group in subsets(range(len(loads)))
        }
        gaps = level * load_kw - kw
        while gaps.max() > 1e-9:
            # All rise together until some group has all that it can get.
            rise, full = min(
                ((limit - kw[list(group)].sum()) / gaps[list(group)].sum(), group)
                for group, limit in most.items()
                if gaps[list(group)].sum() > 1e-9
            )
            kw, gaps = kw + min(rise, 1) * gaps, (1 - min(rise, 1)) * gaps
            gaps[list(full)] = 0
        return kw / (level * load_kw)

    def taken(names, active):
        return frozenset().union(*(zone(name, name == active) for name in names))

    def rate(name, active):
        return by_id[name].get("active_per_year", 0) + (not active) * by_id[name].get("passive_per_year", 0)

    if served(frozenset(), max(steps)).min() < 1 - 1e-9:
        return None
    totals = np.zeros((3, len(loads)))
    failing = [name for name in by_id if rate(name, False)]
    for names in (names for order in (1, 2, 3) for names in combinations(failing, order)):
        for active in (None, *(name for name in names if rate(name, True))):
            hours = [by_id[name]["switch_h" if name == active else "repair_h"] for name in names]
            overlap_h = 1 / sum(1 / one for one in hours)
            down = math.prod(rate(name, name == active) * one / 8760 for name, one in zip(names, hours, strict=True))
            fewer = [taken(part, active) for part in subsets(names)[:-1]] + [taken(names, None)] * bool(active)
            waits = [-1, *sorted({wait for wait in ties.values() if wait < overlap_h and not active})]
            for level, chance in steps.items():
                otherwise = np.min([served(out, level) for out in fewer], axis=0)
                shed = [np.maximum(otherwise - served(taken(names, active), level, wait), 0) for wait in waits]
                shed_h = np.diff([0, *waits[1:], overlap_h]) @ shed
                totals += (
                    chance * 8760 * down / overlap_h * np.array([shed[0], shed_h, shed_h * level * load_kw / 1000])
                )
    return dict(zip(loads, totals.T.tolist(), strict=True))


def rated_mesh(seed):
    """Return a random mesh in which four components have capacities near the demand, and nine can fail."""
    chance, rows = random.Random(seed), random_mesh(seed)
    others = [cells for cells in rows if cells["kind"] != "load"]
    demand_kw = sum(cells.get("load_kw", 0) for cells in rows)
    for cells in chance.sample(others, 4):
        cells["capacity_kw"] = round(demand_kw * chance.uniform(0.2, 1.1), 1)
    for cells in chance.sample(others, max(len(others) - 9, 0)):
        cells["active_per_year"] = cells["passive_per_year"] = 0
    return rows


def test_random_meshes_with_capacities_give_the_figures_of_an_enumeration(tmp_path):
    seen = Counter()
    for seed in range(40):
        rows, isolation = rated_mesh(seed), ("each", "switches")[seed % 2]
        options = "--isolation", isolation, "--load-steps", "100:0.4,70:0.6", "--cut-sets", 1000, "--json"
        result = cli("network", write(tmp_path / "network.csv", rows), *options)
        if (expected := enumerated(rows, isolation, {1: 0.4, 0.7: 0.6})) is None:
            assert "with nothing out" in result.err
            continue
        for name, found in result.json()["loads"].items():
            figures = [found[key] for key in ("failures_per_year", "unavailable_h_per_year", "ens_mwh")]
            # Shares are rounded to nine digits.
            assert figures == pytest.approx(expected[name], rel=1e-7, abs=1e-13), seed
            for cut in found["cut_sets"]:
                seen[len(cut["components"]), bool(cut["transfer_h"])] += cut["share"] < 0.999
    assert all(seen[order, transfer] for order in (1, 2) for transfer in (False, True))
