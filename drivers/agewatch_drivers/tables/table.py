"""Small tables without a time column, read whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.tables.files import open_table
from agewatch_drivers.tables.grid import Grid, Row, trimmed
from agewatch_drivers.tables.names import name_key
from agewatch_drivers.tables.numbers import UnclearMarkError, decimal_mark, to_number
from agewatch_drivers.text import MAX_SMALL_FILE_BYTES

MAX_CELLS = 3_000_000


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    """Each is as long as the header."""
    lines: list[int]
    mark: str | None
    has_percentages: bool = False
    """As in `Grid`."""

    def column(self, name: str) -> int | None:
        """Return the place of a column, ignoring case and spacing."""
        places = [at for at, heading in enumerate(self.header) if name_key(heading) == name_key(name)]
        if len(places) > 1:
            raise InputError(f"{self.path}: has {len(places)} columns named {name}. Keep one.")
        return places[0] if places else None

    def number(self, cell: str) -> float | None:
        """Return a cell's number, or None if it has none. Raise InputError if it can be read in two ways."""
        try:
            return to_number(cell, self.mark)
        except UnclearMarkError as error:
            place = next((f"line {line}: " for line, row in zip(self.lines, self.rows, strict=True) if cell in row), "")
            raise InputError(f"{self.path}: {place}{error}. Add a decimal place, or remove the mark.") from None


def read_table(
    path: Path, *, expected: Sequence[str] = (), encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read a file. Its header is the first row with the most `expected` names, or else the first full row of words."""
    keys = {name_key(name) for name in expected} - {""}

    def find_header(grid: Grid) -> int:
        if scores := [(_named(row, keys), -at) for at, row in enumerate(grid.head) if any(_named(row, keys))]:
            return -max(scores)[1]
        if keys and grid.sheet and sheet is None:
            raise InputError(f"{path}: has none of the columns {', '.join(expected)}.")
        filled = [sum(map(bool, row.cells)) for row in grid.head]
        usual = sorted(filled)[len(filled) // 2]
        return next(at for at, count in enumerate(filled) if count >= usual)

    with open_table(path, find_header, MAX_SMALL_FILE_BYTES, encoding=encoding, sheet=sheet) as (grid, at):
        header, rows = grid.head[at].cells, grid.head[at + 1 :]
        header = header[: max(place for place, name in enumerate(header) if name) + 1]
        for block in grid.rest:
            rows += trimmed([Row(line, block.row(index)) for index, line in enumerate(block.lines)])
            if len(rows) * max(len(header), len(block.columns)) > MAX_CELLS:
                raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells. Split it.")
    rows = [row for row in rows if not row.cells[0].startswith("```")]
    for line, cells in rows:
        if any(cell[:1].isdigit() for cell in cells[len(header) :]):
            mend = "Name every column, and put quotes around a cell that holds the separator."
            raise InputError(f"{path}: line {line} has more cells than the header. {mend}")
    padded = [(cells + [""] * len(header))[: len(header)] for _, cells in rows]
    mark = decimal_mark([cell for cells in padded for cell in cells], grid.separator)
    return Table(path, header, padded, [row.line for row in rows], mark, grid.has_percentages)


def _named(row: Row, keys: set[str]) -> tuple[int, int]:
    """Count the cells that start with one of the names, and those that are one. A title may start with one too."""
    cells = {name_key(cell) for cell in row.cells if cell}
    near = sum(cell.startswith(tuple(keys)) for cell in cells)
    return near if len(cells) > 1 else len(cells & keys), len(cells & keys)
