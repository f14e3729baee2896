"""Gathering the values that share their times, a block at a time, into a series for each channel."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason, Rejected, Series, Times, Values, excerpt
from agewatch_drivers.tables import clock, midnight, oil_tests, scales, understood, zones
from agewatch_drivers.tables.columns import Names, NoChannelError
from agewatch_drivers.tables.dates import Stamps, joined
from agewatch_drivers.tables.fill_down import FillDown
from agewatch_drivers.tables.grid import Block
from agewatch_drivers.tables.header import listed
from agewatch_drivers.tables.layout import Layout
from agewatch_drivers.tables.names import Heading
from agewatch_drivers.tables.plan import Part, Plan
from agewatch_drivers.tables.quality import find_checks
from agewatch_drivers.tables.quality_columns import Hint, hint_of
from agewatch_drivers.tables.rows import RowSorter
from agewatch_drivers.tables.series import Labels, label_columns, refuse_mixed
from agewatch_drivers.tables.stray_marks import QualityRows, refuse_marked
from agewatch_drivers.tables.values import ValueReader, with_unit
from agewatch_drivers.times import now_us, to_iso

MAX_NAMES = 10_000
"""Of channels and parts, in a file whose rows name them."""

_TEST_RESULTS = ("_pct", "_n_mm", "_ppm", "_mg_g", "_breakdown_kv")
_PROBLEMS = {
    Reason.NOT_A_NUMBER: "the value is not a finite number",
    Reason.UNKNOWN_CHANNEL: "the asset has no such channel",
    Reason.BAD_QUALITY: "the file marks the value as bad",
}

Rows = NDArray[np.int32]


class OtherAssetsError(InputError):
    def __init__(self, message: str, names: Iterable[str]) -> None:
        super().__init__(message)
        self.names = list(names)
        """What the rows are of instead."""


class _Cells(NamedTuple):
    """Some of a channel's cells. Those without a number are kept, since the order of rows settles some times."""

    rows: Rows
    values: Values
    filled: NDArray[np.bool_]


class Gatherer:
    def __init__(self, plan: Plan, part: Part, values: ValueReader, names: Names, layout: Layout) -> None:
        self._body, self._options, self._values, self._names, self._layout = (
            plan.body,
            plan.options,
            values,
            names,
            layout,
        )
        self._timing, self._columns, free = part
        body, columns, (times, periods, _) = plan.body, part.columns, part.timing
        body.header.refuse_shifted(body.path, [*columns.values.values(), *filter(names.match, body.sources(times))])
        self.sorter = RowSorter(body.grid, body.header, times, columns, layout.key_column or "", plan.options, periods)
        # Beside a test's result, Good or Fault is a verdict on the asset, and the worst results matter most.
        is_test = columns.key or all(name.endswith(_TEST_RESULTS) for name in columns.values)
        marks = [heading for heading in free if not is_test or hint_of(heading) not in (None, Hint.STATUS)]
        dated = replace(body, dates=times[0] if times and not columns.key else None)
        self.checks = find_checks(dated, columns.values, marks, plan.options)
        checked = [check.column for found in self.checks.values() for check in found]
        self.used = [*times, *columns.used, *checked]
        labels = label_columns(body.header, [h for h in free if h not in checked], is_lab=plan.options.lab)
        self._labels = [*map(Labels, labels), *([Labels(columns.name, names_channels=True)] if columns.name else [])]
        self._unread_marks = [] if is_test else [column for column in self._labels if column.heading in free]
        self._quality_rows, self._fill = QualityRows(), FillDown(body.header, columns, times)
        self._channels = set(layout.channels)
        self._named: dict[str, tuple[str | None, Heading]] = {}
        self._factors: dict[tuple[str, ...], scales.Scale] = {}
        self._stamps: list[Stamps] = []
        self._lines: list[Times] = []
        self._gathered = defaultdict[str, list[_Cells]](list)
        self._untimed: dict[int, int] = {}
        """For each listed item that still lacks its time, its row."""
        self.roles: list[str] = []
        self.rows = self.cells = 0

    def add(self, block: Block) -> None:
        block = self._fill.filled(block)
        keep, stamps = self.sorter.sort(block)
        lines, rows = block.line_numbers(), np.cumsum(keep, dtype=np.int32) + np.int32(self.rows - 1)
        self._stamps += [stamps] if stamps else []
        self._lines.append(lines[keep])
        self.rows += int(keep.sum())
        for labels in self._labels:
            labels.add(block, keep)
        bad = {at: self._marked_bad(block, at) for at in self.checks}
        for (key, tag, unit), places in self._groups(block, keep):
            for name, heading in self._columns.values.items():
                column = block.columns[heading.at]
                cells = column if len(places) == len(column) else list(map(column.__getitem__, places.tolist()))
                found, heading = self._name_for(tag, heading) if self._columns.name else (name, heading)
                if len(self._columns.values) == 1:
                    heading = with_unit(heading, unit)
                self._take(found, key, heading, cells, rows[places], lines[places], bad[heading.at][places])

    def _marked_bad(self, block: Block, value_at: int) -> NDArray[np.bool_]:
        marked = np.zeros(len(block.lines), np.bool_)
        for column, bad in self.checks[value_at]:
            if bad:
                marked |= np.array([cell.strip() in bad for cell in block.columns[column.at]])
        return marked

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
            raise InputError(f"{self._body.path}: names more than the limit of {MAX_NAMES:,} channels. Remove some.")
        for labels, places in groups.items():
            yield tuple(map(str.strip, labels)), np.array(places)

    def _name_for(self, tag: str, column: Heading) -> tuple[str | None, Heading]:
        """Return what a row of a long file holds, and a heading made of its own name and the value column's."""
        if tag not in self._named:
            heading = Heading.of(column.at, [tag or "?"])
            heading = heading._replace(labels=[*heading.labels, *(label for label in column.labels if label.unit)])
            if (
                not (name := self._columns.tags.get(tag))
                and (name := self._names.match(heading)) in self._options.columns
            ):
                name = None
            self._named[tag] = name, heading
        return self._named[tag]

    def _take(
        self,
        name: str | None,
        key: str,
        heading: Heading,
        cells: list[str],
        rows: Rows,
        lines: Times,
        bad: NDArray[np.bool_],
    ) -> None:
        channel = name or heading.name
        cells = oil_tests.plain_cells(cells, channel)
        if name in self._layout.keyed_columns and key:
            channel = self._layout.keyed_channel.format(key=self.sorter.key(key), column=name)
        if name and channel not in self._layout.keyed_columns:
            values, bad = self._numbers(cells, lines, name, channel, heading, bad)
        else:
            values = np.full(len(cells), np.nan)
        filled, known = ~np.isnan(values), channel in self._channels
        self._quality_rows.add("" if name else heading.name, map(cells.__getitem__, np.flatnonzero(~filled)))
        for index in np.flatnonzero(~filled | bad | (not known)).tolist():
            if cell := cells[index].strip():
                filled[index] = True
                reason = (
                    Reason.UNKNOWN_CHANNEL if not known else Reason.BAD_QUALITY if bad[index] else Reason.NOT_A_NUMBER
                )
                if self.sorter.has_room(reason):
                    value = None if np.isnan(values[index]) else float(values[index])
                    place = f"line {lines[index]}: {_PROBLEMS[reason]}", self._options.asset, excerpt(channel)
                    self._untimed[len(self.sorter.rejected)] = int(rows[index])
                    self.sorter.rejected.append(Rejected(reason, *place, value=value, payload=excerpt(cell)))
        if known and len(cells):
            values[bad] = np.nan
            self._gathered[channel].append(_Cells(rows, values, filled))
            self.cells += len(cells)

    def _numbers(
        self, cells: list[str], lines: Times, name: str, channel: str, heading: Heading, bad: NDArray[np.bool_]
    ) -> tuple[Values, NDArray[np.bool_]]:
        """Return the cells' values, and `bad` with those that their own code marks."""
        if (key := (name, *heading.texts)) not in self._factors and any(map(str.strip, cells)):
            column = self._body.header.headings[heading.at]
            said = heading._replace(texts=[*heading.texts, *column.texts])
            self._factors[key] = scales.find_scale(self._body, name, said, cells, self._options)
        factor, _, is_coded = self._factors.get(key, scales.Scale())
        if is_coded:
            cells = list(map(scales.decoded, cells))
            bad = bad | np.array([not cell for cell in cells], np.bool_)
        return self._values.read(cells, lines, name, channel, heading, factor), bad

    def names_read(self) -> set[str]:
        return {*self._columns.values, *self._gathered, *(name for name, _ in self._named.values() if name)}

    def finish(self, unread: list[Heading]) -> dict[str, Series]:
        path, options, sorter = self._body.path, self._options, self.sorter
        if not self.rows:
            if others := sorter.other_assets:
                wanted, hint = " and ".join(name for _, name in sorter.chosen), suggest("", map(excerpt, others))
                raise OtherAssetsError(f"{path}: has no rows of asset {wanted}. Pass --rows-of NAME. {hint}", others)
            return {}
        if self._named and not any(name for name, _ in self._named.values()):
            tags = listed([heading for _, heading in self._named.values()])
            raise NoChannelError(f"{path}: no row is named like a channel, but {tags}. Pass --map CHANNEL=NAME.")
        lines = np.concatenate(self._lines)
        moments, after_us = self._moments(lines)
        self._note_roles(moments)
        for index, row in self._untimed.items():
            time_us = int(moments.first[row] + after_us[row]) if moments.known[row] else None
            sorter.rejected[index] = msgspec.structs.replace(sorter.rejected[index], time_us=time_us)
        for line in lines[~moments.known].tolist():
            if sorter.has_room(Reason.UNPARSABLE):
                detail = "the date does not fit --date-order"
                sorter.rejected.append(Rejected(Reason.UNPARSABLE, detail, options.asset, payload=f"line {line}"))
        found, lost = {}, np.sort(np.append(sorter.lost_lines, lines[~moments.known]))
        for channel in list(self._gathered):
            rows, values, filled = map(np.concatenate, zip(*self._gathered.pop(channel), strict=True))
            if not (moments.known.all() and (rows[1:] >= rows[:-1]).all()):
                order = np.argsort(rows, kind="stable")
                order = order[moments.known[rows[order]]]
                rows, values, filled = rows[order], values[order], filled[order]
            times = clock.times_of(path, moments, rows, lines, options)
            whole = Series.of(times + after_us[rows] if self._timing.periods else times, values)
            if options.dump:
                whole, rows = _vouched(whole.take(filled), lines[rows[filled]], lost), rows[filled]
            if (present := ~np.isnan(whole.values)).any():
                found[channel] = (whole, rows) if present.all() else (whole.take(present), rows[present])
        if not options.quality:
            self._quality_rows.refuse(path, [tag for tag, (name, _) in self._named.items() if name])
            refuse_marked(self._body, found, self._unread_marks)
        if not options.one_series:
            sorter.sections.refuse(lines, found)
            is_one = len(self._columns.values) == 1 and not self._columns.name and len(found) == 1
            mend = "--rows-of NAME" + f" or --map {next(iter(found))}=NAME" * is_one if found else ""
            refuse_mixed(path, found, self._labels, mend, unread)
        return {channel: series for channel, (series, _) in found.items()}

    def _moments(self, lines: Times) -> tuple[clock.Moments, Times]:
        """Return what the clock showed for each row, and how long after that the row lies."""
        after_us = np.zeros(len(lines), np.int64)
        if (at_us := self._options.at_us) is not None:
            times, known = np.full(len(lines), at_us), np.ones(len(lines), np.bool_)
            return clock.Moments(times, times, known, self._options.site_zone, to_iso(at_us)), after_us
        heading = " ".join(text for column in self._body.sources(self._timing.columns) for text in column.texts)
        stamps, self._stamps = joined(self._stamps), []
        by_tag = (np.sort(np.concatenate([cells.rows for cells in parts])) for parts in self._gathered.values())
        series = by_tag if self._columns.name or self._columns.key else [slice(None)]
        midnight.carry_days(self._body.path, stamps, lines, series, own_clock=len(self._timing.columns) > 1)
        stated = zones.stated_zones(self._body, self._timing.zones, self.sorter.asides, stamps, lines, self._options)
        valued = np.zeros(len(lines), np.bool_)
        for cells in (cells for parts in self._gathered.values() for cells in parts):
            valued[cells.rows[~np.isnan(cells.values)]] = True
        if periods := self._timing.periods:
            stamps, after_us = periods.split(stamps)
        return clock.settle(
            self._body.path, stamps, lines, self.sorter.example, heading, stated, self._options, valued
        ), after_us

    def _note_roles(self, moments: clock.Moments) -> None:
        columns, (times, periods, _) = self._columns, self._timing
        how = [listed(self._body.sources(times)) or "--at", *([periods.words] if periods else []), moments.understood]
        self.roles.append(f"time: {', '.join(how)}")
        roles = (self._layout.key_column, columns.key), ("channel", columns.name), ("unit", columns.unit)
        self.roles += [f"{role}: {listed([heading])}" for role, heading in roles if heading]
        self.roles += [f"value: {listed([columns.values['']])}"] if columns.name else []

    def remarks(self) -> Iterator[str]:
        sorter = self.sorter
        for (name, *_), (factor, how, _) in self._factors.items():
            if factor != 1:
                yield f"scale: {name} is the number times {factor:g} ({how})"
        if others := [tag for tag, (name, _) in self._named.items() if not name]:
            yield f"series that are no channel: {understood.some(others)}"
        if self._named and (
            absent := self._options.columns.keys() - self.names_read() - {self._layout.key_column or ""}
        ):
            yield f"no rows of: {understood.some(sorted(self._options.columns[name] for name in absent))}"
        if wanted := " and ".join(name for _, name in sorter.chosen):
            yield f"asset: only the rows of {wanted}; {sorter.other_assets.total():,} of others were left"
        if self._fill.headings:
            yield f"an empty cell is that of the row above: {listed(self._fill.headings)}"
        if sorter.notes:
            yield f"skipped as notes or totals: {sorter.notes:,} of the rows"


def _vouched(series: Series, lines: Times, lost_lines: Times) -> Series:
    """Let each reading hold until the next later row, even one whose value could not be read.

    A row that was lost between the two may have been a change, and one in the future has a wrong time.
    """
    times, first = np.unique(series.times, return_index=True)
    later = np.minimum(times.searchsorted(series.times, "right"), len(times) - 1)
    unbroken = lost_lines.searchsorted(lines) == lost_lines.searchsorted(lines[first[later]])
    until = times[later]
    return series._replace(until=np.where(unbroken & (until > series.times) & (until <= now_us()), until, 0))
