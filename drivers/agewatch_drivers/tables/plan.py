"""What each column of a file is, and so how its rows are to be read."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from agewatch_drivers.errors import InputError
from agewatch_drivers.tables import day_rows, sample_columns
from agewatch_drivers.tables.body import Body
from agewatch_drivers.tables.columns import Columns, Names, choose_columns
from agewatch_drivers.tables.date_parts import with_plain_dates
from agewatch_drivers.tables.grid import Grid
from agewatch_drivers.tables.header import find_header
from agewatch_drivers.tables.layout import Layout, Options
from agewatch_drivers.tables.names import Heading
from agewatch_drivers.tables.scales import with_signs
from agewatch_drivers.tables.tag_times import tag_groups
from agewatch_drivers.tables.time_columns import date_columns, is_clock
from agewatch_drivers.tables.timing import Timing, find_timing
from agewatch_drivers.units import is_unit, unit_name


class Part(NamedTuple):
    """Value columns that share their times."""

    timing: Timing
    columns: Columns
    free: list[Heading]
    """The columns beside them that hold neither times nor values nor names."""


class Plan(NamedTuple):
    body: Body
    parts: list[Part]
    options: Options
    """The user's, and what the layout adds to them."""


def make_plan(grid: Grid, names: Names, layout: Layout, options: Options) -> Plan:
    grid = sample_columns.turned(grid, names.match_text, options)
    return plan_of_body(Body(grid, find_header(grid, names.is_wanted, options)), names, layout, options)


def plan_of_body(body: Body, names: Names, layout: Layout, options: Options) -> Plan:
    body = with_signs(with_plain_dates(body))
    mapped = [found for text in options.columns.values() if (found := body.header.find(body.path, text))]
    if not layout.key_column and (spread := day_rows.spread_days(body, mapped)):
        body, period_us = spread
        return _plan_of_days(body, names, layout, replace(options, period_us=options.period_us or period_us))
    groups = tag_groups(body, options)
    if len(groups) > 1 or options.times_of:
        return _plan_of_tags(body, groups, names, layout, options)
    # Bars are numbered through each date as hours are.
    taken = body.headings if layout.key_column else [*mapped, *filter(names.exact, body.headings)]
    return _plain_plan(body, taken, names, layout, options)


def _plain_plan(body: Body, taken: Sequence[Heading], names: Names, layout: Layout, options: Options) -> Plan:
    body, timing = find_timing(body, body.headings, taken, options)
    free = [heading for heading in body.headings if heading not in timing.columns]
    columns = choose_columns(body, free, names, layout, options)
    return Plan(body, [Part(timing, columns, [heading for heading in free if heading not in columns.used])], options)


def _plan_of_tags(body: Body, groups: list[list[Heading]], names: Names, layout: Layout, options: Options) -> Plan:
    header = body.header
    timed = {heading.at for heading in date_columns(header)} | {h.at for h in body.headings if is_clock(header, h)}
    columns = choose_columns(body, [h for h in body.headings if h.at not in timed], names, layout, options)
    for name in options.times_of.keys() - columns.values.keys():
        raise InputError(f"--time-of {name}={options.times_of[name]}: no column is read as {name}. Pass --map too.")
    parts: dict[tuple[int, ...], Part] = {}
    for name, value in columns.values.items():
        group = next((group for group in groups if value in group), groups[0])
        time = options.times_of.get(name, options.time_column if len(groups) == 1 else None)
        headings = body.headings if time else group
        body, timing = find_timing(body, headings, list(columns.used), replace(options, time_column=time))
        free = [h for h in group if h.at not in timed and h not in columns.used and h not in timing.columns]
        part = parts.setdefault(tuple(h.at for h in timing.columns), Part(timing, replace(columns, values={}), free))
        part.columns.values[name] = value
    return Plan(body, list(parts.values()), options)


def _plan_of_days(body: Body, names: Names, layout: Layout, options: Options) -> Plan:
    """No heading names the channel of such a file, so its rows must, or its unit, or the user."""
    *others, _, value = body.headings[: -1 if body.headings[-1].name == day_rows.FLAG else None]
    layout = replace(layout, temperature=None)
    if options.columns:
        return _plain_plan(body, [*others, value], names, layout, options)
    with contextlib.suppress(InputError):
        plan = _plain_plan(body, [*others, value], names, layout, options)
        if (tags := plan.parts[0].columns.name) and any(names.match_text(cell) for cell in body.header.sample(tags)):
            return plan
    units = {cell for heading in others for cell in set(body.header.sample(heading)) if is_unit(cell)}
    units = units or {unit for unit in (options.unit, *(label.unit for label in value.labels)) if unit}
    channels = {unit: [name for name in layout.channels if unit_name(unit, name)] for unit in units}
    # Amperes are a load unless a phase is named, but degrees may be those of anything.
    channels = {unit: ["load_a"] if "load_a" in found else found for unit, found in channels.items()}
    mapped = {found[0]: unit for unit, found in channels.items() if len(found) == 1}
    if len(set(map(tuple, channels.values()))) == 1:
        mapped = dict.fromkeys(mapped, day_rows.VALUE)
    if not mapped:
        raise InputError(
            f"{body.path}: has a row a day, and nothing says which channel its cells are. "
            f"Pass --map CHANNEL={day_rows.VALUE}."
        )
    return _plain_plan(body, [*others, value], names, layout, replace(options, columns=mapped))
