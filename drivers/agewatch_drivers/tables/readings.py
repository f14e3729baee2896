"""The readings in a table, as a logger exported it or a person typed it."""

from collections import Counter
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reason
from agewatch_drivers.tables import oil_tests, understood
from agewatch_drivers.tables.columns import Names
from agewatch_drivers.tables.files import open_table
from agewatch_drivers.tables.gathering import Gatherer
from agewatch_drivers.tables.grid import MAX_ROWS
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.tables.plan import Plan, make_plan
from agewatch_drivers.tables.values import ValueReader

MAX_FILE_BYTES = 500_000_000
MAX_VALUES = 20_000_000


def read_readings(path: Path, layout: Layout, options: Options) -> FileReadings:
    """Read a file, or raise InputError with the option that would settle what is unclear."""
    options = oil_tests.as_laboratory(options, layout.channels) if options.lab else options
    names = Names(layout, options)
    with open_table(
        path,
        lambda grid: make_plan(grid, names, layout, options),
        MAX_FILE_BYTES,
        encoding=options.encoding,
        sheet=options.sheet,
        separator=options.separator,
    ) as (_, plan):
        return follow_plan(plan, names, layout)


def follow_plan(plan: Plan, names: Names, layout: Layout, *, is_one_of_many: bool = False) -> FileReadings:
    """Read a table. If it `is_one_of_many` assets', an option that fits none of its columns may be for another's."""
    grid, path, options = plan.body.grid, plan.body.path, plan.options
    header, timed = plan.body.header, {heading.at for part in plan.parts for heading in part.timing.columns}
    sample = [cell for heading in header.headings if heading.at not in timed for cell in header.sample(heading, 50)]
    values = ValueReader(grid, header.preamble, sample, plan.options)
    parts = [Gatherer(plan, part, values, names, layout) for part in plan.parts]
    for block in plan.body.blocks():
        for part in parts:
            part.add(block)
        if block.lines[-1] > MAX_ROWS or sum(part.cells for part in parts) > MAX_VALUES:
            raise InputError(f"{path}: is past the limit of {MAX_ROWS:,} rows or {MAX_VALUES:,} values. Split it.")
        if options.progress:
            options.progress(block.share)
    return _finish(plan, parts, values, is_one_of_many)


def _finish(plan: Plan, parts: list[Gatherer], values: ValueReader, is_one_of_many: bool) -> FileReadings:
    path, header, options = plan.body.path, plan.body.header, plan.options
    used = {heading.at for part in parts for heading in plan.body.sources(part.used)}
    unread = [h for h in plan.body.headings if h.at not in used and (h.texts or header.sample(h, 1))]
    if (rows := max(part.rows for part in parts)) and not is_one_of_many:
        if options.unit and values.understood and not values.took_unit:
            raise InputError(f"--unit {options.unit}: is a unit of none of the columns that are read from {path}.")
        read = {name for part in parts for name in part.names_read()}
        for option, given in ("--unit", options.units), ("--scale", options.scales):
            for name in given.keys() - read - {""}:
                raise InputError(f"{option} {name}={given[name]}: no column is read as {name}. Pass --map too.")
    series = {channel: found for part in parts for channel, found in part.finish(unread).items()}
    oil_tests.refuse_unclear_furan(path, series, values.assumed)
    lines = [understood.form_line(plan, values.mark), *(line for part in parts for line in part.roles)]
    lines += understood.channel_lines(values.understood)
    lines += understood.quality_lines(check for part in parts for found in part.checks.values() for check in found)
    lines += understood.unread_lines(unread)
    lines += dict.fromkeys(line for part in parts for line in part.remarks())
    lines += ["a dump: each value holds until its channel's next row"] * options.dump
    rejected = [item for part in parts for item in part.sorter.rejected]
    unlisted = sum((part.sorter.unlisted for part in parts), Counter[Reason]())
    names = [heading.name for heading in unread]
    return FileReadings(series, rejected, rows, lines if rows else [], unlisted, names, values.assumed)
