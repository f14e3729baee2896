"""A laboratory's sheet with a row a test and a column a sample, turned into the plain layout."""

import re
from collections.abc import Callable
from dataclasses import replace

from agewatch_drivers.tables.dates import is_date
from agewatch_drivers.tables.grid import Grid, Row
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.units import is_unit

_NAME_COLUMNS = 4
_FEWEST_TESTS = 2
_NO_SAMPLE = re.compile(r"(?:\w+ )?(?:limits?|methods?|typical|norm|max|min|spec|grenzwert|기준치?)\b.*", re.IGNORECASE)
_OVER_TESTS = re.compile(r"(?:parameter|test|gas|component|analyte|property|item|항목).*|", re.IGNORECASE)


def turned(grid: Grid, is_test: Callable[[str], object], options: Options) -> Grid:
    """Return the grid with a row a sample, or as it is if its samples are not in columns."""
    if not options.lab or options.at_us is not None:
        return grid
    width = max(len(row.cells) for row in grid.head)
    rows = [row.cells + [""] * (width - len(row.cells)) for row in grid.head]
    names = max(range(min(width, _NAME_COLUMNS)), key=lambda at: sum(bool(is_test(row[at])) for row in rows))
    tests = [row for row in rows if is_test(row[names])]
    # With a date in each test's row, it is a file with a row a reading.
    if len(tests) < _FEWEST_TESTS or any(is_date(cell) for row in tests for cell in row):
        return grid
    others = range(names + 1, width)
    units = next((at for at in others if any(is_unit(row[at]) for row in tests)), None)
    samples = [
        at
        for at in others
        if at != units
        and any(re.match(r"[<>≤≥= ]*[.,]?\d|n\.?d", row[at], re.IGNORECASE) for row in tests)
        and not any(_NO_SAMPLE.fullmatch(row[at]) for row in rows[: rows.index(tests[0])])
    ]
    rows = [row for row in rows if any(row[at] for at in samples)]
    dated = [row for row in rows if any(is_date(row[at]) for at in samples)]
    if not dated or any(cell.strip() for block in grid.rest for column in block.columns for cell in column):
        return grid
    headings = ["Sample date" if row in dated and _OVER_TESTS.fullmatch(row[names]) else row[names] for row in rows]
    head = [Row(names + 1, headings)]
    if units is not None:
        head.append(Row(names + 2, [row[units] if row in tests else "" for row in rows]))
    head += [Row(at + 1, [row[at] for row in rows]) for at in samples]
    form = f"{grid.form}, a column a sample (its columns count as lines)"
    return replace(grid, form=form, head=head, rest=(), unended=set())
