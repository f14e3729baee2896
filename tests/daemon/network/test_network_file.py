"""What `agewatch network` reads, refuses and prints."""

import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.network.reading import read_network
from agewatch_drivers.errors import InputError
from tests.daemon.network.networks import COLUMNS, grid, load, radial, row, solve, write
from tests.harness import cli, refusal_under_caps

FEEDER = """\
id,kind,connects,active_per_year,passive_per_year,switch_h,repair_h,customers,load_kw
grid,source,,,,,,,
cb,breaker,grid,,,,,,
main,line,cb,0.25,0.05,1,5,,
town,load,main,,,,,100,400
"""


def run(folder, text, *options):
    (file := folder / "feeder.csv").write_text(text, encoding="utf-8")
    return cli("network", file, *options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("line,cb", "line,cb twon", "line 4: main connects to twon, which is not an id. Did you mean town?"),
        ("line,cb", "line,", "line 5: town has no path to a source."),
        ("breaker", "open_switch", "line 5: town has no path to a source but through an open_switch."),
        ("0.25", "-0.25", "line 4: main has active_per_year -0.25, which is negative."),
        ("0.25", "1e300", "line 4: main has active_per_year 1e+300, which is too large."),
        ("0.25", "nan", "line 4: main has active_per_year 'nan'. Write a number"),
        ("breaker", "braker", "line 3: cb cannot be of the kind 'braker'. Did you mean breaker?"),
        ("cb,breaker", "main,breaker", "line 4: main is also the id on line 3."),
        ("cb,breaker", ",breaker", "line 3: the id is empty."),
        ("cb,breaker", "c b,breaker", "line 3: the id 'c b' must be one word"),
        ("cb,breaker", f"{'c' * 101},breaker", "must be one word of up to 100 characters"),
        ("line,cb", "line,cb main", "line 4: main connects to itself."),
        ("5,,\n", "5,7,\n", "line 4: main has customers or load_kw, but is a line."),
        ("source", "bus", "has no source."),
        ("town,load,main,,,,,100,400\n", "", "has no load."),
        ("repair_h", "mttr", "has no column repair_h."),
        ("load_kw", "load_kw,maintenence_h", "maintenence_h is not a column. Did you mean maintenance_h?"),
        ("load_kw", "load_mw", "load_mw is not a column. Did you mean load_kw?"),
    ],
)
def test_a_slip_in_the_file_gets_one_message_that_names_it(tmp_path, old, new, message):
    code, out, err = run(tmp_path, FEEDER.replace(old, new))
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith(str(tmp_path / "feeder.csv"))
    assert message in err


@pytest.mark.parametrize(
    "options",
    [
        ("--order", 4),
        ("--adverse-weather-h", 0),
        ("--normal-weather-h", "nan"),
        ("--cut-sets", 10**6),
        ("nowhere.csv",),
    ],
)
def test_bad_options_are_refused(tmp_path, options):
    code, out, err = run(tmp_path, FEEDER, *options)
    assert (code, out) == (2, "")
    assert options[0] in err


@pytest.mark.parametrize(
    "saved",
    [
        ("Feeder 7\n\n" + FEEDER.replace(",", ";").replace(".", ",")).replace("\n", "\r\n").encode("utf-16"),
        FEEDER.upper().replace("_", " ").encode("utf-8-sig"),
        FEEDER.replace("\n", ",remark\n").replace("line,cb", 'line,"cb, town"').encode(),
    ],
)
def test_a_file_is_read_as_a_spreadsheet_saved_it(tmp_path, saved):
    (file := tmp_path / "feeder.csv").write_bytes(saved)
    found = cli("network", file, "--json").json()
    assert [found[key] for key in ("saifi", "saidi_h", "ens_mwh")] == pytest.approx([0.3, 1.5, 0.6])


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("1,5,", "1,,", "No repair_h, so failures cost no time: main."),
        ("1,5,", "1,5000,", "Out for over 5% of the year, where sums of cut sets overstate outages: main."),
        ("town,", "tie,open_switch,main,,,1,,,\ntown,", "Connected on one side or none: tie."),
        ("town,", "tie,open_switch,main grid,,,,,,\ntown,", "No switch_h, so transfers take no time: tie."),
        ("100,400", ",400", "No customers, so left out of SAIFI and SAIDI: town."),
    ],
)
def test_likely_slips_are_noted_beside_the_figures(tmp_path, old, new, note):
    assert run(tmp_path, FEEDER, "--json").json()["notes"] == []
    assert note in run(tmp_path, FEEDER.replace(old, new)).out


def test_without_customers_only_the_energy_is_known(tmp_path):
    found = run(tmp_path, FEEDER.replace("100,400", ",400"), "--json").json()
    assert (found["saifi"], found["asai"], found["ens_mwh"]) == (None, None, pytest.approx(0.6))


def test_the_report_shows_indices_loads_and_cut_sets_with_ids_as_text(tmp_path):
    shown = run(
        tmp_path, FEEDER.replace("main", "[red]x") + "tie,open_switch,grid town,,,2,,,\n", "--isolation", "each"
    )
    assert re.search(r"SAIDI.* 0\.6000", shown.out)
    assert re.search(r"town +100 +0\.3000 +2\.000 +0\.6000 +0\.240", shown.out)
    assert re.search(r"town +\[red\]x, transfer in 2 h +0\.3 +2 +0\.6", shown.out)


def test_two_files_are_set_side_by_side(tmp_path):
    (other := tmp_path / "other.csv").write_text(FEEDER.replace("1,5,", "1,4,") + "farm,load,main,,,,,5,20\n")
    found = run(tmp_path, FEEDER, other, "--json").json()
    assert (found["saidi_h"], found["other"]["saidi_h"], found["change"]["saidi_h"]) == pytest.approx((1.5, 1.2, -0.3))
    shown = run(tmp_path, FEEDER, other).out
    assert re.search(r"SAIDI.* 1\.5000 +1\.2000 +-20\.00%", shown)
    assert re.search(r"farm +– +0\.3000 +– +4\.000 +– +1\.2000", shown)


def bundle(paths, length):
    """Return lines side by side between breakers, each in so many pieces."""
    rows = [row("grid", "source"), load("town", "")]
    for path in range(paths):
        rows += [row(f"{path}.0", "breaker", "grid"), row(f"out{path}", "breaker", f"town {path}.{length}")]
        rows += [row(f"{path}.{at + 1}", "line", f"{path}.{at}", 0.1, 0, 1, 5) for at in range(length)]
    return rows


def two_substations(feeders):
    """Return two buses with every feeder of one tied to a feeder of the other."""
    rows = [row("a", "source"), row("b", "source")]
    for at in range(feeders):
        rows.append(row(f"tie{at}", "open_switch", f"town-a{at} town-b{at}", switch_h=1))
        for bus in "ab":
            rows += [row(f"{bus}{at}", "breaker", bus, 0.01, 0, 1, 5), load(f"town-{bus}{at}", f"{bus}{at}")]
    return rows


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda: radial(1, 10_000, 1), "more than the limit of 50,000 components"),
        (
            lambda: [
                *bundle(1, 450),
                *(row(f"x{n}", "bus", " ".join(f"0.{at}" for at in range(450))) for n in range(225)),
            ],
            "more than the limit of 100,000 links",
        ),
        (lambda: grid(11), "too large a mesh.* lower the order to 2"),
        (lambda: grid(20), "too large a mesh.* lower the order to 1"),
        (lambda: bundle(3, 80), "more than 500,000 cut sets.* lower the order to 2"),
        (lambda: two_substations(1200), "too many combinations of outages"),
    ],
)
def test_a_network_past_a_limit_is_refused(tmp_path, rows, message):
    assert re.search(message, refusal_under_caps("network", write(tmp_path / "large.csv", rows())))


def test_the_order_that_a_refusal_advises_is_solved(tmp_path):
    # A corner is cut off by its two lines, and every other bus needs three.
    cuts = solve(tmp_path, grid(11), "--order", 2, "--cut-sets", 99)["loads"]["load0.10"]["cut_sets"]
    assert {"line0.10-0.9", "line1.10-0.10"} in [set(cut["components"]) for cut in cuts]


def test_a_hundred_thousand_cut_sets_add_up_to_those_of_their_paths(tmp_path):
    found = solve(tmp_path, bundle(3, 47))
    hours = pytest.approx((47 * 0.1 * 5) ** 3 / 8760**2)
    assert (found["saidi_h"], found["loads"]["town"]["unavailable_h_per_year"]) == (hours, hours)


@given(st.binary(max_size=300), st.booleans())
def test_any_bytes_are_read_or_refused(tmp_path, data, after_a_header):
    (file := tmp_path / "any.csv").write_bytes(FEEDER.encode() * after_a_header + data)
    with contextlib.suppress(InputError):
        assert {"source", "load"} <= {component.kind for component in read_network(file).components}


@given(st.lists(st.tuples(*[st.sampled_from(["", "0", "1e-320", "0.5", "1000"])] * 7), min_size=3, max_size=3))
def test_extreme_numbers_give_finite_figures(tmp_path, numbers):
    rows = bundle(3, 1)
    for cells, values in zip([cells for cells in rows if cells["kind"] == "line"], numbers, strict=True):
        cells.update(zip(COLUMNS[3:7] + COLUMNS[10:], values, strict=True))
    found = solve(tmp_path, rows)
    assert found["saidi_h"] == pytest.approx(found["loads"]["town"]["unavailable_h_per_year"])
    assert found["saifi"] >= 0
