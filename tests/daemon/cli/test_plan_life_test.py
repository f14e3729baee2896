import math

import pytest

from tests.harness import cli

SEALS = "--samples 10 --test-c 100"
INSULATION = "--samples 2 --voltage-factor 1.4 --rated-voltage-kv 25.8"


def plan(options):
    return cli("plan", "life-test", *options.split())


@pytest.mark.parametrize(
    ("options", "printed"), [(SEALS, (18_875, 256, 74)), (f"{INSULATION} --life 7300d", (14_418, 111, 130))]
)
def test_plans_are_those_of_the_papers_table_4(options, printed):
    found = plan(f"{options} --json").json()
    assert tuple(round(found[key]) for key in ("service_days", "acceleration", "test_days")) == printed


def test_the_table_gives_the_time_and_the_test_voltage():
    text = plan(INSULATION).out
    assert all(figure in text for figure in ("14,418 days", "130 days", "20.9 kV to earth"))


def test_a_printed_time_is_never_too_short():
    # 18,875 days over 2^7 are 147.46.
    assert "148 days" in plan("--samples 10 --test-c 90").out


@pytest.mark.parametrize(("days", "samples"), [(74, 10), (73, 11)])
def test_a_time_gives_the_fewest_samples_that_fit_in_it(days, samples):
    found = plan(f"--time {days}d --test-c 100 --json").json()
    assert found["samples"] == samples
    assert found["test_days"] <= days


def test_one_life_in_real_time_takes_the_well_known_22_samples_for_90_90():
    assert plan("--time 20y --shape 2 --confidence 90 --json").json()["samples"] == 22


@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ("--test-c 100 --service-c 0 --halving-k 20", 32),
        ("--test-c 100 --activation-energy-kj-mol 80", math.exp(80_000 / 8.314462618 * (1 / 293.15 - 1 / 373.15))),
        ("--voltage-factor 2 --voltage-exponent 9", 512),
    ],
)
def test_the_law_of_ageing_can_be_chosen(options, factor):
    assert plan(f"--samples 3 {options} --json").json()["acceleration"] == pytest.approx(factor)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--test-c 100", "--samples"),
        (f"{SEALS} --time 9d", "--time"),
        ("--samples 3", "--shape"),
        (f"{SEALS} --voltage-factor 1.4", "one test for each"),
        (f"{SEALS} --rated-voltage-kv 25.8", "without --voltage-factor"),
        (f"{INSULATION} --service-c 0", "without --test-c"),
        (f"{SEALS} --halving-k 8 --activation-energy-kj-mol 80", "Keep one"),
        (f"{SEALS} --life 20", "with a unit"),
        (f"{SEALS} --life 0d", "longer than zero"),
        (f"{SEALS} --confidence 0.95", "--confidence"),
        ("--samples 10 --test-c 10", "at least the temperature in service"),
        ("--samples 10 --test-c nan", "--test-c"),
        ("--samples 0 --test-c 100", "--samples"),
        ("--time 0.001ms --shape 20 --life 100y", "1,000,000 samples"),
    ],
)
def test_a_plan_that_makes_no_sense_is_refused_with_the_option_to_mend(options, named):
    result = plan(options)
    assert (result.code, result.out) == (2, "")
    assert named in result.err
