"""Duval's triangles and pentagons, the IEC ratios and furan, against published and separately calculated values."""

import random

import pytest

from agewatch.physics import fault_types, furan
from agewatch.physics.fault_types import Gases


def gases(h2, ch4, c2h6, c2h4, c2h2):
    return Gases(h2=h2, ch4=ch4, c2h6=c2h6, c2h4=c2h4, c2h2=c2h2)


@pytest.mark.parametrize(
    ("ppm", "centroid", "zones"),
    [
        ((31, 192, 130, 31, 0), (-17.30, -9.10), ["T1", "T1", "O", "T1"]),
        ((50, 120, 80, 60, 30), (-7.36, -5.80), ["D2", "T1", "C", "T1"]),
        ((120, 554, 199, 839, 9), (0.65, -18.08), ["T3", "T3", "T3-H", "T3"]),
        ((154, 60, 12, 124, 163), (10.25, 3.84), ["D2", "D2", "D2", "D1/D2"]),
    ],
)
def test_worked_samples(ppm, centroid, zones):
    sample = gases(*ppm)
    assert fault_types.pentagon_point(sample) == pytest.approx(centroid, abs=0.005)
    methods = fault_types.triangle1, fault_types.pentagon1, fault_types.pentagon2, fault_types.iec
    assert [method(sample) for method in methods] == zones


def test_pure_hydrogen_is_no_discharge_and_no_gas_is_no_fault():
    assert fault_types.pentagon1(gases(500, 0, 0, 0, 0)) == "S"
    for method in fault_types.triangle1, fault_types.triangle4, fault_types.pentagon1, fault_types.iec:
        assert method(gases(0, 0, 0, 0, 0)) is None


@pytest.mark.parametrize(
    ("h2", "ch4", "c2h6", "zone"),
    [(90, 10, 0, "PD"), (70, 20, 10, "S"), (40, 50, 10, "C"), (10, 63, 27, "C"), (5, 55, 40, "O"), (20, 20, 60, "ND")],
)
def test_triangle_4(h2, ch4, c2h6, zone):
    assert fault_types.triangle4(gases(h2, ch4, c2h6, 0, 0)) == zone


@pytest.mark.parametrize(
    ("ch4", "c2h4", "c2h6", "zone"),
    [(70, 25, 5, "T2"), (55, 40, 5, "T3"), (45, 35, 20, "C"), (35, 25, 40, "ND"), (25, 8, 67, "O"), (95, 0, 5, None)],
)
def test_triangle_5_refines_only_the_hotter_faults(ch4, c2h4, c2h6, zone):
    assert fault_types.triangle5(gases(0, ch4, c2h6, c2h4, 0)) == zone


def test_the_drawn_triangle_is_the_one_that_judges_and_the_pentagons_have_no_holes():
    chance = random.Random(1)
    for _ in range(2000):
        sample = Gases(*(10 ** chance.uniform(0, 3) for _ in range(5)))
        point = fault_types.triangle_point(sample.ch4, sample.c2h4, sample.c2h2)
        assert fault_types.zone_at(fault_types.TRIANGLE_1, point) == fault_types.triangle1(sample)
        assert fault_types.pentagon1(sample)
        assert fault_types.pentagon2(sample)


def test_chendong():
    assert [round(furan.chendong_dp(ppm)) for ppm in (0.1, 0.5, 1, 2, 5, 0)] == [717, 517, 431, 345, 232, 1000]
