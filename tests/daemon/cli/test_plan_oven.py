import numpy as np
import pytest

from agewatch.physics import arrhenius, cable
from tests.harness import DAY, T0, TRANSFORMER, cli

# Kim, Jeong and Hong, Table 1: oven hours at 130 °C for 20, 40, 60, 80 and 100 cycles.
STEPS = {
    (30, 148): (6.5, 13.0, 19.5, 26.0, 32.6),
    (25, 46): (1.1, 2.2, 3.2, 4.3, 5.4),
    (30, 84): (3.7, 7.4, 11.1, 14.8, 18.5),
    (38, 22): (2.5, 5.1, 7.6, 10.1, 12.7),
    (30, 7): (0.3, 0.6, 0.9, 1.2, 1.5),
    (35, 58): (4.7, 9.4, 14.1, 18.8, 23.4),
    (25, 30): (0.7, 1.4, 2.1, 2.8, 3.5),
}
TOTAL = 19.5, 39.0, 58.6, 78.1, 97.6
FROM_MEAN = 17.9, 35.7, 53.6, 71.4, 89.3
CYCLES = 20, 40, 60, 80, 100
KORI = "temperature_c,days\n" + "".join(f"{c},{days}\n" for c, days in STEPS)
CABLE = '[assets.c1]\nkind = "cable"\nactivation_energy_kj_mol = 94.39\nreference_c = 30\nlife_years = 30\n'
INSULATION = "[assets.c1.insulation]\nactivation_energy_ev = 1.2\nreference_c = 90\nlife_years = 40\n"


@pytest.fixture
def plan(tmp_path):
    def run(text, *options, encoding="utf-8"):
        (tmp_path / "steps.csv").write_text(text, encoding=encoding)
        return cli("plan", "oven", tmp_path / "steps.csv", *options)

    return run


def hours(result, key="oven_h"):
    return [target[key] for target in result.json()["targets"]]


def test_table_1_to_the_printed_digit_under_the_papers_conventions():
    # The paper's kelvin is °C + 273 and its gas constant 8.314, which these two changes of input amount to.
    shift, energy = -0.15, 94.39 * arrhenius.GAS_KJ_MOL_K / 8.314e-3

    def printed(days, celsius):
        return tuple(round(cable.oven_h(24 * days * n, celsius, 130 + shift, energy), 1) for n in CYCLES)

    temperatures, days = np.array(list(STEPS)).T
    duty = cable.duty_of_steps(temperatures + shift, 24 * days, energy)
    assert printed(395, duty.effective_c) == TOTAL
    assert printed(395, duty.mean_c) == FROM_MEAN
    assert {(c, days): printed(days, c + shift) for c, days in STEPS} == STEPS


def test_counting_cycles_gives_table_1(plan):
    found = plan(KORI, "--material", "neoprene", "--cycles", "20,40,60", "--cycles", "80 100", "--json")
    assert hours(found) == pytest.approx(TOTAL, rel=0.012)
    assert hours(found, "oven_from_mean_h") == pytest.approx(FROM_MEAN, rel=0.012)


def test_each_step_has_its_oven_hours_of_table_1(plan):
    options = "--material", "neoprene", "--cycles", "20,40,60,80,100"
    found = plan(KORI, *options, "--json")
    steps = {(step["temperature_c"], step["hours"] / 24): step["oven_h"] for step in found.json()["steps"]}
    # The paper's kelvin makes its hours up to 1 % fewer, and it prints one decimal.
    assert steps == {step: pytest.approx(printed, rel=0.015, abs=0.08) for step, printed in STEPS.items()}
    assert np.sum(list(steps.values()), axis=0) == pytest.approx(hours(found))
    assert ["1", "30", "148", "6.57"] in [line.split()[:4] for line in plan(KORI, *options).out.splitlines()]


def test_years_are_calendar_years(plan):
    assert hours(plan(KORI, "--activation-energy-ev", 0.97828, "--json"))[0] == pytest.approx(18.2, abs=0.05)
    assert "18.19" in plan(KORI, "--activation-energy-kj-mol", 94.39, "--years", 20).out


def test_steps_from_a_spreadsheet_are_read(plan):
    rows = "".join(f"{n};{c},0;{24 * days}\r\n" for n, (c, days) in enumerate(STEPS))
    found = plan(
        f"고리 1호기\r\nStep;Temperature (°C);Hours\r\n{rows}", "--material", "neoprene", "--json", encoding="cp949"
    )
    assert hours(found) == pytest.approx(hours(plan(KORI, "--material", "neoprene", "--json")))


def test_recorded_history_gives_what_its_steps_give_for_each_layer(rig, plan):
    rig.configure(CABLE + 'max_gap = "1y"\n' + INSULATION)
    times = T0 - 400 * DAY + DAY * np.cumsum([0, *(days for _, days in STEPS)])
    rows = zip(times, [*(c for c, _ in STEPS), 25], strict=True)
    assert rig.import_text("time,temperature_c\n" + "".join(f"{t},{c}\n" for t, c in rows), "c1").code == 0
    jacket = rig.cli("plan", "oven", "--asset", "c1", "--cycles", "20,40,60,80,100", "--json")
    assert hours(jacket) == pytest.approx(TOTAL, rel=0.012)
    assert jacket.json()["notes"] == []
    insulation = hours(plan(KORI, "--activation-energy-ev", 1.2, "--json"))
    options = "--asset", "c1", "--layer", "insulation", "--json", "-c", rig.config
    assert hours(cli("plan", "oven", *options)) == pytest.approx(insulation)
    assert hours(plan(KORI, *options)) == pytest.approx(insulation)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (KORI, "", "Give the material"),
        (KORI, "--material neoprene --activation-energy-ev 1", "Give the material"),
        (KORI, "--material neoprene --years 20 --cycles 20", "Keep one"),
        (KORI, "--material neoprene --years 20,-1", "--years 20,-1"),
        (KORI, "--material neoprene --oven-c 25", "above the effective temperature"),
        (KORI + "hot,3\n", "--material neoprene", "line 9: temperature_c"),
        (KORI + "30,-3\n", "--material neoprene", "line 9: days"),
        ("temperature_f,days\n86,3\n", "--material neoprene", "needs a column temperature_c"),
        ("temperature_c,days\n30,0\n", "--material neoprene", "no step"),
    ],
)
def test_bad_plans_are_refused_with_the_mend(plan, text, options, words):
    result = plan(text, *options.split())
    assert result.code == 2
    assert words in result.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Name a file of steps"),
        ("--asset c1", "no recorded temperatures"),
        ("--asset t1", "Name a cable"),
        ("--asset c1 --layer insulation", "[assets.c1.insulation]"),
    ],
)
def test_a_history_that_is_not_there_is_refused(rig, options, words):
    result = rig.configure(f"{CABLE}[assets.t1]{TRANSFORMER}").cli("plan", "oven", *options.split())
    assert result.code == 2
    assert words in result.err
