"""The method, through `agewatch network`."""

from collections import Counter

import numpy as np
import pytest

from tests.daemon.network.networks import brute_force, grid, load, radial, random_mesh, row, solve, write
from tests.harness import cli, reference

EACH = ("--isolation", "each")


def as_listed(printed):
    """Within 0.1 %, or to the printed digit where that is coarser."""
    return pytest.approx(float(printed), rel=1e-3, abs=0.5 * 10 ** -len(printed.partition(".")[2]))


@pytest.mark.parametrize(
    ("name", "options", "listed"),
    [
        # Tables 5 to 7 of Kim, Choi and Won, but for the radial SAIFI and SAIDI.
        # See docs/validation/worked-examples.md.
        ("kim_radial", (), (0.365164, 3.130238, 0.515070, 7.467242, 0.453745, 5.635695)),
        ("kim_loop", ("--transfer", "always"), (0.375164, 1.466912, 0.525070, 2.026313, 0.463744, 1.492240)),
    ],
)
def test_the_papers_networks_give_its_figures(name, options, listed):
    found = cli("network", reference(f"networks/{name}.csv"), "--json", *EACH, *options).json()
    loads = [found["loads"][at][key] for at in ("23", "38") for key in ("failures_per_year", "unavailable_h_per_year")]
    # Far closer than 0.1 %, which the overlaps of active failures with repairs would hide in.
    assert [*loads, found["saifi"], found["saidi_h"]] == pytest.approx(listed, abs=5e-6)
    assert found["asui"] == pytest.approx(listed[-1] / 8760, rel=1e-5)
    assert found["asai"] + found["asui"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("case", "listed"), [("e", ("0.248", "0.77", "3.08", "8.844")), ("a", ("0.2482", "3.613", "14.555", "37.746"))]
)
def test_rbts_bus_2_gives_its_figures(case, listed):
    found = cli("network", reference(f"networks/rbts_bus2_{case}.csv"), "--json").json()
    assert [found[key] for key in ("saifi", "saidi_h", "caidi_h", "ens_mwh")] == list(map(as_listed, listed))


def check_against_brute_force(folder, rows, isolation, transfer):
    expected = brute_force(rows, isolation, transfer)
    options = ("--isolation", isolation, "--transfer", transfer)
    found = solve(folder, rows, *options, "--cut-sets", 10_000)
    leading = solve(folder, rows, *options, "--cut-sets", 2)["loads"]
    kinds = Counter()
    for name, cuts in expected.items():
        figures = found["loads"][name]
        listed = [((tuple(sorted(cut["components"])), cut["active"]), cut) for cut in figures["cut_sets"]]
        assert Counter(key for key, _ in listed) == Counter(cuts.keys())
        for key, cut in listed:
            assert (cut["failures_per_year"], cut["unavailable_h_per_year"]) == pytest.approx(cuts[key], 1e-9, 0)
            kinds[len(key[0]), "active" if key[1] else "transfer" if cut["transfer_h"] else "repair"] += 1
        sums = [sum(cut[column] for cut in cuts.values()) for column in (0, 1)]
        assert [figures["failures_per_year"], figures["unavailable_h_per_year"]] == pytest.approx(sums, 1e-9, 0)
        most = sorted((hours for _, hours in cuts.values()), reverse=True)[:2]
        assert [cut["unavailable_h_per_year"] for cut in leading[name]["cut_sets"]] == pytest.approx(most, 1e-9, 0)
    loads = [cells for cells in rows if cells["kind"] == "load"]
    hours = [sum(hours for _, hours in expected[cells["id"]].values()) for cells in loads]
    assert found["saidi_h"] == pytest.approx(np.average(hours, weights=[cells["customers"] for cells in loads]))
    assert found["ens_mwh"] == pytest.approx(np.dot(hours, [cells["load_kw"] for cells in loads]) / 1000)
    return kinds


@pytest.mark.parametrize("isolation", ["each", "switches"])
def test_cut_sets_of_random_meshes_are_those_of_brute_force(tmp_path, isolation):
    kinds = Counter()
    for seed in range(40):
        kinds += check_against_brute_force(tmp_path, random_mesh(seed), isolation, ("if-faster", "always")[seed % 2])
    assert set(kinds) == {(order, kind) for order in (1, 2, 3) for kind in ("active", "transfer", "repair")}


@pytest.mark.parametrize("isolation", ["each", "switches"])
@pytest.mark.parametrize("rows", [radial(2, 3, 1), grid(2)], ids=["tied feeders", "ring with two sources"])
def test_cut_sets_of_regular_networks_are_those_of_brute_force(tmp_path, rows, isolation):
    assert check_against_brute_force(tmp_path, rows, isolation, "if-faster")


def parallel(*lines):
    rows = [row("grid", "source"), load("town", " ".join(f"out{at}" for at in range(len(lines))))]
    for at, cells in enumerate(lines):
        rows += [
            row(f"in{at}", "breaker", "grid"),
            row(f"out{at}", "breaker"),
            row(f"line{at}", "line", f"in{at} out{at}", **cells),
        ]
    return rows


def test_a_lower_order_leaves_out_the_higher_cut_sets(tmp_path):
    rows = parallel(*[{"active_per_year": 2, "repair_h": 10}] * 3)
    assert solve(tmp_path, rows)["saifi"] == pytest.approx(2**3 * 3 * 10**2 / 8760**2)
    found = solve(tmp_path, rows, "--order", 2)
    assert (found["saifi"], found["caidi_h"], found["loads"]["town"]["outage_h"]) == (0, None, 0)


def test_failures_overlap_maintenance_but_maintenance_never_starts_during_one(tmp_path):
    maintained = {"maintenance_per_year": 2, "maintenance_h": 8}
    failing = {"active_per_year": 0.5, "repair_h": 24}
    found = solve(tmp_path, parallel(maintained, failing))
    assert (found["saifi"], found["caidi_h"]) == pytest.approx((2 * 8 * 0.5 / 8760, 8 * 24 / 32))
    found = solve(tmp_path, parallel(maintained, failing, {"passive_per_year": 3, "repair_h": 4}))
    assert found["saifi"] == pytest.approx(2 * 0.5 * 3 * 8**2 * (24 / 32 + 4 / 12) / 8760**2)
    assert found["caidi_h"] == pytest.approx(1 / (1 / 8 + 1 / 24 + 1 / 4))
    assert solve(tmp_path, parallel(maintained, maintained))["saifi"] == 0


def test_maintenance_that_alone_cuts_a_load_off_is_reported_apart_unless_it_can_be_transferred(tmp_path):
    rows = parallel({"active_per_year": 0.5, "repair_h": 24, "maintenance_per_year": 2, "maintenance_h": 8})
    found = solve(tmp_path, rows)
    assert [found[key] for key in ("saifi", "saidi_h", "planned_saifi", "planned_saidi_h")] == [0.5, 12, 2, 16]
    assert found["loads"]["town"]["planned_h_per_year"] == 16
    assert "Planned SAIDI" in cli("network", tmp_path / "network.csv").out
    assert solve(tmp_path, [*rows, row("tie", "open_switch", "grid town", switch_h=1)])["planned_saifi"] == 0


def markov_chain(lines, normal_h, adverse_h):
    """Return how often, and for how many hours a year, all lines are out, from the states of them and the weather."""
    stormy = 1 << len(lines)
    rates = np.zeros((2 * stormy, 2 * stormy))
    for state in range(2 * stormy):
        rates[state, state ^ stormy] = 1 / (adverse_h if state & stormy else normal_h)
        for at, line in enumerate(lines):
            failing = (line["active_per_year"] + bool(state & stormy) * line["adverse_per_year"]) / 8760
            rates[state, state ^ 1 << at] = 1 / line["repair_h"] if state >> at & 1 else failing
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    shares = np.linalg.solve(balance, np.eye(2 * stormy)[0])
    hours = 8760 * (shares[stormy - 1] + shares[-1])
    return hours * sum(1 / line["repair_h"] for line in lines), hours


@pytest.mark.parametrize("count", [1, 2, 3])
def test_adverse_weather_bunches_failures_as_in_a_markov_chain(tmp_path, count):
    keys = ("active_per_year", "adverse_per_year", "repair_h")
    lines = [dict(zip(keys, line, strict=True)) for line in [(0.02, 4, 8), (0.01, 2, 3), (0.05, 1, 20)][:count]]
    found = solve(tmp_path, parallel(*lines), "--normal-weather-h", 300, "--adverse-weather-h", 4)
    # The chain also knows that a line cannot fail while it is out, which in a storm it is 0.2 % of the time.
    assert (found["saifi"], found["saidi_h"]) == pytest.approx(markov_chain(lines, 300, 4), rel=5e-3, abs=0)


def test_maintenance_is_not_started_in_adverse_weather(tmp_path):
    rows = parallel({"maintenance_per_year": 2, "maintenance_h": 8}, {"adverse_per_year": 50, "repair_h": 24})
    # From a start in normal weather, the chance of adverse weather rises as p·(1 − exp(−k·t)).
    share, settling = 2 / 202, 1 / 200 + 1 / 2
    adverse_h = share * (8 - 1 / (1 / 8 + settling))
    assert solve(tmp_path, rows)["saifi"] == pytest.approx(2 * adverse_h * 50 / 8760)


def test_a_feeder_of_5000_components_in_a_row_is_solved_and_reported_in_linear_space(tmp_path):
    sections = 1000
    result = cli("network", write(tmp_path / "deep.csv", radial(1, sections, 1)), "--json")
    last = result.json()["loads"][f"load0.{sections - 1}"]
    assert last["failures_per_year"] == pytest.approx(0.011 + sections * 0.053 + 0.017)
    assert last["unavailable_h_per_year"] == pytest.approx(0.042 + sections * (0.012 + 0.25) + 0.152)
    assert len(result.out) < 1500 * sections
    chain = [row(f"n{at}", "line", f"n{at - 1}", 0.001, 0, 1, 2) for at in range(1, 5001)]
    assert solve(tmp_path, [row("n0", "source"), *chain, load("end", "n5000")])["saidi_h"] == pytest.approx(10)
