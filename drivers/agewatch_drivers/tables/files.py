"""Opening a table by what the file holds, whatever its name says."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from agewatch_drivers.errors import InputError
from agewatch_drivers.tables.delimited import text_grid
from agewatch_drivers.tables.grid import Grid
from agewatch_drivers.text import open_bytes

T = TypeVar("T")


@contextlib.contextmanager
def open_table(
    path: Path,
    find: Callable[[Grid], T],
    max_bytes: int,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
) -> Iterator[tuple[Grid, T]]:
    """Yield the cells, and what `find` made of their head. Of several sheets, `find` must refuse all but one."""
    with open_bytes(path, max_bytes) as (file, size):
        magic = file.read(4)
        file.seek(0)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path}: is an old xls workbook, or has a password. Save it as plain xlsx or as CSV.")
        if magic == b"PK\x03\x04":
            from agewatch_drivers.tables.workbook import sheet_grids

            grids = list(sheet_grids(path, file, sheet))
        elif sheet is not None:
            raise InputError(f"{path}: is text, which has no sheets. Leave --sheet out.")
        else:
            grids = [text_grid(path, file, size, encoding, separator)]
        found, errors = [], []
        for grid in grids:
            try:
                if grid.head:
                    found.append((grid, find(grid)))
            except InputError as error:
                errors.append((len(grid.head), f"{error} (Sheet {grid.sheet}.)" if len(grids) > 1 else str(error)))
        if not found:
            raise InputError(max(errors)[1] if errors else f"{path}: is empty.")
        if len(found) > 1:
            names = ", ".join(grid.sheet for grid, _ in found)
            raise InputError(f"{path}: several sheets hold a table: {names}. Pass --sheet NAME, or save one alone.")
        yield found[0]
