"""Cells into numbers in their channel's unit."""

import math
import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Times, Values, excerpt
from agewatch_drivers.tables.grid import Grid
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, Label, unscaled
from agewatch_drivers.tables.numbers import UnclearMarkError, decimal_mark, plain_numbers, to_number
from agewatch_drivers.tables.quantities import ASSUMED, choose_unit
from agewatch_drivers.units import UNITS, Conversion, channel_unit, conversion, unit_name

_Number = TypeVar("_Number", float, Values)
_WITH_UNIT = re.compile(r"(.{0,40}\d)\s*([^\d\s.,)-][^\d]{0,20})")
_NEVER_THOUSANDS = ("c", "pu", "pct", "ka", "s")
# A cable's elongation reaches several hundred per cent.
_HIGHEST_FRACTION = 8


class ValueReader:
    """Reads the value columns of one file, which share a decimal mark."""

    def __init__(self, grid: Grid, preamble: Sequence[str], sample: list[str], options: Options) -> None:
        self._grid, self._preamble, self._options = grid, preamble, options
        self.mark = options.decimal or decimal_mark(sample, grid.separator)
        self._conversions: dict[tuple[str, str, str], Conversion] = {}
        self.understood: dict[str, dict[str, None]] = {}
        """For each name and its place, the units that it was found in."""
        self.took_unit = False
        self.assumed: set[str] = set()
        """The names for which nothing gave a unit."""

    def read(
        self, cells: list[str], lines: Times, name: str, channel: str, heading: Heading, factor: float = 1
    ) -> Values:
        """Return NaN for a cell without a number. `factor` applies before the change of unit."""
        values = plain_numbers(cells, self.mark)
        if values is None and self.mark is None:
            self.mark = decimal_mark(cells, self._grid.separator)
            values = plain_numbers(cells, self.mark)
        if values is not None:
            if np.isnan(values).all():
                return values
            scale, offset = self._conversion(name, channel, heading)
            if not self._options.scales.keys() & {name, ""}:
                self._refuse_fractions(values, name, channel, scale, heading)
            return _scaled(values, factor) * scale + offset
        try:
            known = {cell: self._one(cell, name, channel, heading, factor) for cell in dict.fromkeys(cells)}
        except UnclearMarkError as error:
            line = next((line for line, cell in zip(lines, cells, strict=True) if error.cell in cell), lines[0])
            raise InputError(f"{self._grid.path}: line {line}: {error}. Pass --decimal point or comma.") from None
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _refuse_fractions(self, numbers: Values, name: str, channel: str, scale: float, heading: Heading) -> None:
        in_percent = UNITS.get(channel_unit(channel) or "", {}).get("%") == Conversion(scale)
        if self._grid.has_percentages and in_percent and 0 < np.nanmax(np.abs(numbers)) < _HIGHEST_FRACTION:
            raise InputError(
                f'{self._grid.path}: "{excerpt(heading.name)}" may be formatted as percentages, which hold 0.85 for '
                f"85 %. If so, pass --scale {name}=100; otherwise --scale {name}=1."
            )

    def _one(self, cell: str, name: str, channel: str, heading: Heading, factor: float) -> float:
        text, unit = cell.strip(), ""
        if not text[-1:].isdigit() and (found := _WITH_UNIT.fullmatch(text)) and unit_name(found[2], channel):
            text, unit = found.groups()
        number = to_number(text, self.mark, thousands=channel_unit(channel) not in _NEVER_THOUSANDS)
        if number is None:
            return math.nan
        scale, offset = self._conversion(name, channel, with_unit(heading, unit))
        return _scaled(number, factor) * scale + offset

    def _conversion(self, name: str, channel: str, heading: Heading) -> Conversion:
        key = name, heading.name, heading.labels[-1].unit or "" if heading.labels else ""
        if key not in self._conversions:
            unit, how = choose_unit(self._grid.path, name, channel, heading, self._preamble, self._options)
            self._conversions[key] = conversion(unit, channel) if unit else Conversion()
            self.took_unit |= bool(unit_name(self._options.unit or "", channel))
            self.assumed |= {name} if how == ASSUMED else set()
            units = self.understood.setdefault(f'{name}: "{excerpt(heading.name)}"', {})
            if unit:
                units[f"{unit} ({how})" if how else unit] = None
        return self._conversions[key]


def _scaled(number: _Number, factor: float) -> _Number:
    """Dividing by 10 gives the very number that 4.2 is read as, which multiplying by 0.1 may not."""
    if factor == 1:
        return number
    return number / (1 / factor) if abs(factor) < 1 else number * factor


def with_unit(heading: Heading, unit: str) -> Heading:
    """Return a heading as it stands for the cells that have a unit beside them."""
    if not unit.strip(" -"):
        return heading
    return heading._replace(texts=[*heading.texts, unit], labels=[*heading.labels, Label("", unscaled(unit))])
