"""How much gas is usual in mineral oil, and how fast it usually rises. The figures are those of IEEE C57.104-2019.

They are percentiles of a large fleet's laboratory samples. A value that equals its limit passes.
"""

from functools import cache
from typing import NamedTuple

GASES = ("h2", "ch4", "c2h6", "c2h4", "c2h2", "co", "co2")
SEALED_O2_N2 = 0.2
"""Up to this ratio of oxygen to nitrogen, the oil is taken to be sealed from the air."""


class Norm(NamedTuple):
    """One gas's limits, in ppm."""

    status_2: float
    """Table 1: the level above which the status is 2."""
    status_3: float
    """Table 2."""
    rise: float
    """Table 3: from one sample to the next."""
    short_rate: float
    """Table 4: a year, over 4 to 9 months."""
    long_rate: float
    """Over 10 to 24 months."""

    def status(self, ppm: float) -> int:
        return 3 if ppm > self.status_3 else 2 if ppm > self.status_2 else 1


# Four levels are for the ages unknown, up to 9 years, 10 to 30, and over 30.
_Row = tuple[float | tuple[float, ...], ...]
_SEALED: dict[str, _Row] = {
    "h2": ((80, 75, 75, 100), 200, 40, 50, 20),
    "ch4": ((90, 45, 90, 110), (150, 100, 150, 200), 30, 15, 10),
    "c2h6": ((90, 30, 90, 150), (175, 70, 175, 250), 25, 15, 9),
    "c2h4": ((50, 20, 50, 90), (100, 40, 95, 175), 20, 10, 7),
    "c2h2": (1, (2, 2, 2, 4), 0, 0, 0),
    "co": (900, 1100, 250, 200, 100),
    "co2": ((9000, 5000, 10000, 10000), (12500, 7000, 14000, 14000), 2500, 1750, 1000),
}
_OPEN: dict[str, _Row] = {
    "h2": (40, 90, 25, 25, 10),
    "ch4": (20, (50, 60, 60, 30), 10, 4, 3),
    "c2h6": (15, (40, 30, 40, 40), 7, 3, 2),
    "c2h4": ((50, 25, 60, 60), (100, 80, 125, 125), 20, 7, 5),
    "c2h2": (2, 7, 0, 0, 0),
    "co": (500, 600, 175, 100, 80),
    "co2": ((5000, 3500, 5500, 5500), (7000, 5000, 8000, 8000), 1750, 1000, 800),
}


def norms(sealed: bool, age_years: float | None) -> dict[str, Norm]:
    return _norms(sealed, 0 if age_years is None else 1 if age_years < 10 else 2 if age_years <= 30 else 3)


@cache
def _norms(sealed: bool, age_column: int) -> dict[str, Norm]:
    return {
        gas: Norm(*(cell[age_column] if isinstance(cell, tuple) else cell for cell in row))
        for gas, row in (_SEALED if sealed else _OPEN).items()
    }
