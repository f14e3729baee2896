"""Which rows below the header hold readings, and what becomes of the others."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reason, Rejected, excerpt
from agewatch_drivers.tables.columns import Columns
from agewatch_drivers.tables.dates import Stamps, is_date, read_stamps
from agewatch_drivers.tables.grid import Block, Grid
from agewatch_drivers.tables.header import Header, time_cells
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, name_key

MAX_LISTED = 10_000

_SUMMARY = re.compile(
    r"\W*(?:(?:sub|grand )?totals?|sum(?:me|mary)?|average|avg|mean|median|m(?:in|ax)(?:imum)?|std|stdev|count|"
    r"gesamt|mittel|합계|소계|평균|최대|최소|최고|최저)\b",
    re.IGNORECASE,
)
_KEY = re.compile(r"(?:no|nr)?(\d{1,6})(?:\.0)?(?:번)?")


class RowSorter:
    def __init__(
        self, grid: Grid, header: Header, times: Sequence[Heading], columns: Columns, key_name: str, options: Options
    ) -> None:
        self._grid, self._header, self._times, self._columns = grid, header, times, columns
        self._key_name, self._options = name_key(key_name), options
        self._time_stem = _stem(times[0].name) if times else ""
        self._last_time = ""
        self.example = ""
        """The first time, as the file spells it."""
        self.rejected: list[Rejected] = []
        self.unlisted = Counter[Reason]()
        self.notes = 0
        self.other_assets = Counter[str]()

    def key(self, cell: str) -> str | None:
        """Return the number in `7`, `7.0`, `07`, `bar7` or `Bar No. 7`."""
        found = _KEY.fullmatch(name_key(cell[:40]).removeprefix(self._key_name))
        return found[1] if found and not cell.lstrip().startswith("-") else None

    def sort(self, block: Block) -> tuple[NDArray[np.bool_], Stamps | None]:
        """Return which rows hold readings of the asset, and their stamps if the file has times."""
        keep, stamps = np.ones(len(block.lines), np.bool_), None
        if self._times:
            cells = self._filled(time_cells(block, self._times))
            stamps = read_stamps(cells)
            self._drop(block, keep, ~stamps.readable, "the time cannot be read")
            if not self.example and keep.any():
                self.example = excerpt(cells[keep.argmax()].strip())
        else:
            totals = [any(map(_SUMMARY.match, block.row(index))) for index in range(len(keep))]
            self._drop(block, keep, np.array(totals), "")
        if asset := self._columns.asset:
            names = [cell.strip() for cell in block.columns[asset.at]]
            self._drop(block, keep, np.array([not name for name in names]), "the row names no asset")
            wanted = (self._options.rows_of or self._options.asset).casefold()
            others = np.flatnonzero(keep & np.array([name.casefold() != wanted for name in names]))
            keep[others] = False
            self.other_assets.update(names[index] if len(self.other_assets) < 20 else "…" for index in others)
        if key := self._columns.key:
            unnamed = {cell for cell in set(block.columns[key.at]) if self.key(cell) is None}
            nameless = np.array([cell in unnamed for cell in block.columns[key.at]])
            self._drop(block, keep, nameless, f"the row names no {self._key_name}")
        self._check_surplus(block, keep)
        return keep, stamps and stamps.take(keep)

    def has_room(self, reason: Reason) -> bool:
        """Tell whether one more item can be listed, and otherwise count it."""
        if len(self.rejected) >= MAX_LISTED:
            self.unlisted[reason] += 1
        return len(self.rejected) < MAX_LISTED

    def _filled(self, cells: list[str]) -> list[str]:
        """A survey's date is often written once, or in one merged cell, for all its rows."""
        if not self._columns.key:
            return cells
        filled = []
        for cell in cells:
            if cell.strip(" ?"):
                self._last_time = cell
            filled.append(self._last_time)
        return filled

    def _drop(self, block: Block, keep: NDArray[np.bool_], faulty: NDArray[np.bool_], why: str) -> None:
        """Set aside the faulty rows that have values. The others are titles, totals and the like."""
        for index in np.flatnonzero(keep & faulty).tolist():
            if not any(cells := block.row(index)):
                continue
            self._check_second_header(block, index, cells)
            values = (block.columns[heading.at][index] for heading in self._columns.values.values())
            has_value = any(re.match(r"\W*\d", cell) for cell in values)
            # A row that was cut short or run together has lost its values, but not its digits.
            damaged = self._times and re.match(r"\W*\d.*\d", block.columns[self._times[0].at][index][:200])
            if not (has_value or damaged) or any(map(_SUMMARY.match, cells)) or cells == self._header.cells:
                self.notes += 1
            elif self.has_room(Reason.UNPARSABLE):
                detail, row = f"line {block.lines[index]}: {why}", excerpt(",".join(cells).rstrip(","))
                self.rejected.append(Rejected(Reason.UNPARSABLE, detail, self._options.asset, payload=row))
        keep &= ~faulty

    def _check_second_header(self, block: Block, index: int, cells: list[str]) -> None:
        """Exports that were joined together may differ in their columns, units or zones."""
        first = self._header.cells
        if not first or not self._time_stem or sum(map(bool, cells)) < len(self._times) + len(self._columns.values):
            return
        is_header = self._time_stem in map(_stem, cells) and not any(map(is_date, cells))
        used = [heading.at for heading in (*self._times, *self._columns.values.values()) if heading.at < len(first)]
        if is_header and any(name_key(block.columns[at][index]) != name_key(first[at]) for at in used):
            raise InputError(
                f"{self._grid.path}: line {block.lines[index]} starts a second table, with other headings than line "
                f"{self._header.line}. Import each table from a file of its own."
            )

    def _check_surplus(self, block: Block, keep: NDArray[np.bool_]) -> None:
        """A remark past the last heading is harmless. A number there may have been cut in two by the separator."""
        width = len(self._header.headings)
        if self._header.line is None or self._grid.separator not in (",", " "):
            return
        for index in np.flatnonzero(keep).tolist() if any(map(any, block.columns[width:])) else ():
            cells = block.row(index)
            if not any(cells[width:]):
                continue
            last = max(heading.at for heading in self._columns.values.values())
            halves = any(re.fullmatch(r"-?\d+ \d+", " ".join(pair)) for pair in pairwise(cells[: last + 2]))
            if halves or self._grid.separator == " ":
                raise InputError(
                    f"{self._grid.path}: line {block.lines[index]} has more cells than the header, as when a decimal "
                    "comma is also the separator. Save the file with semicolons or tabs, or name every column."
                )


def _stem(text: str) -> str:
    return name_key(re.split(r"[,(\[]", text[:200])[0])
