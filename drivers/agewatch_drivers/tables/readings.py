"""The readings in a table, as a logger exported it or a person typed it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason, Rejected, Series, Times, Values, excerpt
from agewatch_drivers.tables import clock
from agewatch_drivers.tables.columns import Columns, Names, find_columns
from agewatch_drivers.tables.dates import Stamps, joined
from agewatch_drivers.tables.files import open_table
from agewatch_drivers.tables.grid import Block, Grid, blocks_of
from agewatch_drivers.tables.header import Header, find_header, listed
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.tables.names import Heading, name_key
from agewatch_drivers.tables.rows import RowSorter
from agewatch_drivers.tables.time_columns import find_time
from agewatch_drivers.tables.values import ValueReader, with_unit
from agewatch_drivers.times import now_us, to_iso

MAX_FILE_BYTES = 500_000_000
MAX_ROWS = 10_000_000
MAX_VALUES = 20_000_000
MAX_NAMES = 10_000
"""Of channels and parts, in a file whose rows name them."""

_LINES_SHOWN = 12
_ZONE_LINE = re.compile(r"time ?zone|utc offset|times? (?:are |is )?in\b|zeitzone|시간대", re.IGNORECASE)

Rows = NDArray[np.int32]


class _Plan(NamedTuple):
    header: Header
    times: list[Heading]
    columns: Columns


class _Part(NamedTuple):
    """Some of a channel's cells. Those without a number are kept, since the order of rows settles some times."""

    rows: Rows
    values: Values
    filled: NDArray[np.bool_]


def read_readings(path: Path, layout: Layout, options: Options) -> FileReadings:
    """Read a file, or raise InputError with the option that would settle what is unclear."""
    names = Names(layout, options)

    def plan(grid: Grid) -> _Plan:
        header = find_header(grid, names.is_wanted, options)
        times = find_time(path, header, options)
        free = [heading for heading in header.headings if heading not in times]
        return _Plan(header, times, find_columns(path, header, free, names, layout, options))

    with open_table(
        path, plan, MAX_FILE_BYTES, encoding=options.encoding, sheet=options.sheet, separator=options.separator
    ) as (grid, found):
        reader = _Reader(grid, found, names, layout, options)
        body = found.header.body
        for block in chain(blocks_of(path, [row.line for row in body], [row.cells for row in body], 0), grid.rest):
            reader.add(block.padded(len(found.header.headings)))
            if options.progress:
                options.progress(block.share)
    return reader.finish()


class _Reader:
    def __init__(self, grid: Grid, plan: _Plan, names: Names, layout: Layout, options: Options) -> None:
        self._grid, self._names, self._layout, self._options = grid, names, layout, options
        self._header, self._times, self._columns = plan
        self._sorter = RowSorter(grid, *plan, layout.key_column or "", options)
        self._free = [heading for heading in plan.header.headings if heading not in plan.times]
        sample = [cell for heading in self._free for cell in plan.header.sample(heading)[:50]]
        self._values = ValueReader(grid, plan.header.preamble, sample, options)
        self._channels = set(layout.channels)
        self._tags = {name_key(text): name for name, text in options.columns.items()}
        self._named: dict[str, tuple[str | None, Heading]] = {}
        self._stamps: list[Stamps] = []
        self._lines: list[Times] = []
        self._parts = defaultdict[str, list[_Part]](list)
        self._untimed: dict[int, int] = {}
        """For each listed item that still lacks its time, its row."""
        self._rows = self._cells = 0

    def add(self, block: Block) -> None:
        keep, stamps = self._sorter.sort(block)
        lines, rows = np.asarray(block.lines), np.cumsum(keep, dtype=np.int32) + np.int32(self._rows - 1)
        self._stamps += [stamps] if stamps else []
        self._lines.append(lines[keep])
        self._rows += int(keep.sum())
        for (key, tag, unit), places in self._groups(block, keep):
            for name, heading in self._columns.values.items():
                column = block.columns[heading.at]
                cells = column if len(places) == len(column) else list(map(column.__getitem__, places.tolist()))
                found, heading = self._name_for(tag, heading) if self._columns.name else (name, heading)
                if len(self._columns.values) == 1:
                    heading = with_unit(heading, unit)
                self._take(found, key, heading, cells, rows[places], lines[places])
        if lines[-1] > MAX_ROWS or self._cells > MAX_VALUES:
            raise InputError(
                f"{self._grid.path}: is past the limit of {MAX_ROWS:,} rows or {MAX_VALUES:,} values. Split it."
            )

    def _groups(self, block: Block, keep: NDArray[np.bool_]) -> Iterator[tuple[tuple[str, ...], NDArray[np.intp]]]:
        """Yield the rows that share a key, a channel's name and a unit."""
        selectors = self._columns.key, self._columns.name, self._columns.unit
        if not any(selectors):
            yield ("", "", ""), np.flatnonzero(keep)
            return
        groups = defaultdict[tuple[str, ...], list[int]](list)
        cells = list(zip(*(block.columns[h.at] if h else [""] * len(keep) for h in selectors), strict=True))
        for index in np.flatnonzero(keep).tolist():
            groups[cells[index]].append(index)
        if len(groups) + len(self._named) > 2 * MAX_NAMES or len(self._named) > MAX_NAMES:
            raise InputError(f"{self._grid.path}: names more than the limit of {MAX_NAMES:,} channels. Remove some.")
        for labels, places in groups.items():
            yield tuple(map(str.strip, labels)), np.array(places)

    def _name_for(self, tag: str, column: Heading) -> tuple[str | None, Heading]:
        """Return what a row of a long file holds, and a heading made of its own name and the value column's."""
        if tag not in self._named:
            heading = Heading.of(column.at, [tag or "?"])
            name = self._tags.get(name_key(tag)) or self._tags.get(heading.labels[0].stem)
            heading = heading._replace(labels=[*heading.labels, *(label for label in column.labels if label.unit)])
            if not name and (name := self._names.match(heading)) in self._options.columns:
                name = None
            self._named[tag] = name, heading
        return self._named[tag]

    def _take(self, name: str | None, key: str, heading: Heading, cells: list[str], rows: Rows, lines: Times) -> None:
        channel = name or heading.name
        if name in self._layout.keyed_columns and key:
            channel = self._layout.keyed_channel.format(key=self._sorter.key(key), column=name)
        if name and channel not in self._layout.keyed_columns:
            values = self._values.read(cells, lines, name, channel, heading)
        else:
            values = np.full(len(cells), np.nan)
        filled, known = ~np.isnan(values), channel in self._channels
        for index in np.flatnonzero(~filled | (not known)).tolist():
            if cell := cells[index].strip():
                filled[index] = True
                reason = Reason.NOT_A_NUMBER if known else Reason.UNKNOWN_CHANNEL
                if self._sorter.has_room(reason):
                    problem = "the value is not a finite number" if known else "the asset has no such channel"
                    value = None if np.isnan(values[index]) else float(values[index])
                    place = f"line {lines[index]}: {problem}", self._options.asset, excerpt(channel)
                    self._untimed[len(self._sorter.rejected)] = int(rows[index])
                    self._sorter.rejected.append(Rejected(reason, *place, value=value, payload=excerpt(cell)))
        if known and len(cells):
            self._parts[channel].append(_Part(rows, values, filled))
            self._cells += len(cells)

    def finish(self) -> FileReadings:
        path, options, sorter = self._grid.path, self._options, self._sorter
        if not self._rows:
            if others := sorter.other_assets:
                hint = suggest("", map(excerpt, others))
                raise InputError(
                    f"{path}: has no rows of asset {options.rows_of or options.asset}. Pass --rows-of NAME. {hint}"
                )
            return FileReadings({}, sorter.rejected, 0, [], sorter.unlisted)
        if self._named and not any(name for name, _ in self._named.values()):
            tags = listed([heading for _, heading in self._named.values()])
            raise InputError(f"{path}: no row is named like a channel, but {tags}. Pass --map CHANNEL=NAME.")
        if options.unit and self._values.understood and not self._values.took_unit:
            raise InputError(f"--unit {options.unit}: is a unit of none of the columns that are read from {path}.")
        for name in options.units.keys() - self._columns.values.keys() - self._parts.keys():
            if not any(name == found for found, _ in self._named.values()):
                raise InputError(f"--unit {name}={options.units[name]}: no column is read as {name}. Pass --map too.")
        lines = np.concatenate(self._lines)
        moments = self._moments(lines)
        for index, row in self._untimed.items():
            time_us = int(moments.first[row]) if moments.known[row] else None
            sorter.rejected[index] = msgspec.structs.replace(sorter.rejected[index], time_us=time_us)
        for line in lines[~moments.known].tolist():
            if sorter.has_room(Reason.UNPARSABLE):
                detail = "the date does not fit --date-order"
                sorter.rejected.append(Rejected(Reason.UNPARSABLE, detail, options.asset, payload=f"line {line}"))
        series, lost = {}, np.sort(np.append(sorter.lost_lines, lines[~moments.known]))
        for channel in list(self._parts):
            rows, values, filled = map(np.concatenate, zip(*self._parts.pop(channel), strict=True))
            order = np.argsort(rows, kind="stable")
            order = order[moments.known[rows[order]]]
            whole = Series.of(clock.times_of(path, moments, rows[order], lines, options), values[order])
            if options.dump:
                whole = _vouched(whole.take(filled[order]), lines[rows[order][filled[order]]], lost)
            if (present := ~np.isnan(whole.values)).any():
                series[channel] = whole if present.all() else whole.take(present)
        return FileReadings(series, sorter.rejected, self._rows, self._understood(moments), sorter.unlisted)

    def _moments(self, lines: Times) -> clock.Moments:
        if (at_us := self._options.at_us) is not None:
            times = np.full(len(lines), at_us)
            return clock.Moments(times, times, np.ones(len(lines), np.bool_), self._options.site_zone, to_iso(at_us))
        heading = " ".join(text for column in self._times for text in column.texts)
        texts = [heading, *filter(_ZONE_LINE.search, self._header.preamble)]
        stated = next(filter(None, map(clock.stated_zone, texts)), None)
        stamps, self._stamps = joined(self._stamps), []
        return clock.settle(self._grid.path, stamps, lines, self._sorter.example, heading, stated, self._options)

    def _understood(self, moments: clock.Moments) -> list[str]:
        columns, sorter, header = self._columns, self._sorter, self._header
        form = [self._grid.form, *["decimal commas"] * (self._values.mark == ",")]
        lines = [", ".join([*form, f"header on line {header.line}" if header.line else "no header"])]
        lines.append(f"time: {listed(self._times) or '--at'}, {moments.understood}")
        lines += [
            f"{role}: {listed([h])}"
            for role, h in ((self._layout.key_column, columns.key), ("channel", columns.name))
            if h
        ]
        read = [
            place + (f", in {' and '.join(units)}" if units else "") for place, units in self._values.understood.items()
        ]
        lines += read[:_LINES_SHOWN] + [f"and {len(read) - _LINES_SHOWN} more channels"] * (len(read) > _LINES_SHOWN)
        used = [*columns.values.values(), columns.key, columns.name, columns.asset]
        if unused := [heading for heading in self._free if heading not in used and header.has_numbers(heading)]:
            lines.append(f"not read: {listed(unused)}")
        if columns.asset:
            wanted = self._options.rows_of or self._options.asset
            lines.append(f"asset: only the rows of {wanted}; {sorter.other_assets.total():,} of others were left")
        if sorter.notes:
            lines.append(f"skipped as notes or totals: {sorter.notes:,} of the rows")
        if self._options.dump:
            lines.append("a dump: each value holds until its channel's next row")
        return lines


def _vouched(series: Series, lines: Times, lost_lines: Times) -> Series:
    """Let each reading hold until the next later row, even one whose value could not be read.

    A row that was lost between the two may have been a change, and one in the future has a wrong time.
    """
    times, first = np.unique(series.times, return_index=True)
    later = np.minimum(times.searchsorted(series.times, "right"), len(times) - 1)
    unbroken = lost_lines.searchsorted(lines) == lost_lines.searchsorted(lines[first[later]])
    until = times[later]
    return series._replace(until=np.where(unbroken & (until > series.times) & (until <= now_us()), until, 0))
