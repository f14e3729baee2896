"""One export of many assets: read once, parted into a table for each asset, and each of those read as any other is.

A wide file names the asset in its headings. A long one names it in a column, alone or as the start of a tag.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables import oil_tests, sample_columns
from agewatch_drivers.tables.body import MAX_DISTINCT, Body
from agewatch_drivers.tables.columns import ASSET_NAMES, Names, NoChannelError
from agewatch_drivers.tables.files import open_table
from agewatch_drivers.tables.grid import BLOCK_CELLS, HEAD_ROWS, Block, Blocks, Grid, Row
from agewatch_drivers.tables.header import find_header, listed
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.tables.long_files import VALUE_NAMES
from agewatch_drivers.tables.names import Heading, name_key, names_time
from agewatch_drivers.tables.owners import Owned, Owners
from agewatch_drivers.tables.plan import plan_of_body
from agewatch_drivers.tables.readings import MAX_FILE_BYTES, MAX_VALUES, follow_plan
from agewatch_drivers.units import unit_name

_ASSET_HEADINGS = (*ASSET_NAMES, "unit", "unitid", "equipment", "equipmentid", "transformer", "tag", "id")
_FOR_ALL = "ambient_c"
"""The one channel whose column, in a wide file, may name no asset."""
_MAX_CELLS = 2 * MAX_VALUES

# Python's strings would take four times the memory.
_TEXT = np.dtypes.StringDType()


@dataclass
class ManyReadings:
    assets: dict[str, FileReadings] = field(default_factory=dict)
    unknown_assets: Counter[str] = field(default_factory=Counter)
    """The rows, or in a wide file the columns, of each name that is no asset's."""
    unread: list[str] = field(default_factory=list)
    """The columns that were read for no asset."""
    understood: str = ""


class _Part(NamedTuple):
    """What the file has of one asset."""

    rows: NDArray[np.intp] | slice
    columns: dict[int, Heading]
    """By their place in the file, with their headings as that asset's own file would have them."""


class _Cells:
    """All that stands below the header."""

    def __init__(self, body: Body, progress: Callable[[float], None] | None) -> None:
        self.width = len(body.header.headings)
        lines, pieces, count = [], list[list[NDArray[Any]]](), 0
        for block in body.blocks():
            lines.append(block.line_numbers())
            # One more column holds what is past the last heading, which shows that a row's cells have shifted.
            beyond = list(map("".join, zip(*block.columns[self.width :], strict=True))) or [""] * len(block.lines)
            pieces.append([np.array(column, _TEXT) for column in (*block.columns[: self.width], beyond)])
            if (count := count + len(block.lines) * self.width) > _MAX_CELLS:
                raise InputError(f"{body.path}: is past the limit of {_MAX_CELLS:,} cells. Split it.")
            if progress:
                progress(block.share / 2)
        if not lines:
            raise InputError(f"{body.path}: holds no readings.")
        self.lines = np.concatenate(lines)
        self.columns = [np.concatenate([piece.pop(0) for piece in pieces]) for _ in range(self.width + 1)]

    def body_of(self, whole: Body, part: _Part) -> Body:
        lines = self.lines[part.rows].tolist()
        columns = [self.columns[at][part.rows].tolist() for at in (*part.columns, self.width)]
        head = [Row(line, [column[at].strip() for column in columns]) for at, line in enumerate(lines[:HEAD_ROWS])]

        def rest() -> Iterator[Block]:
            for start in range(HEAD_ROWS, len(lines), step := max(BLOCK_CELLS // len(columns), 1)):
                yield Block(lines[start : start + step], [column[start : start + step] for column in columns], 1)

        headings = [heading._replace(at=at) for at, heading in enumerate(part.columns.values())]
        cells = [(whole.header.cells[at : at + 1] or [""])[0] for at in part.columns]
        header = replace(whole.header, cells=cells, headings=headings, body=head)
        return Body(replace(whole.grid, head=head, rest=Blocks(rest)), header)


def read_many(
    path: Path, layouts: Mapping[str, Layout], other_names: Mapping[str, str], options: Options, column: str | None
) -> ManyReadings:
    """Read a file for each asset that it names. `column` is the one that names them, if the user said."""
    distinct = {(tuple(layout.channels), tuple(layout.keyed_columns)): layout for layout in layouts.values()}
    if options.lab:
        options = oil_tests.as_laboratory(options, {name for layout in distinct.values() for name in layout.channels})
    all_names = [Names(layout, options) for layout in distinct.values()]
    mapped = {name_key(text) for text in options.columns.values()}

    @cache
    def is_channel(text: str) -> bool:
        return name_key(text) in mapped or any(names.match_text(text) for names in all_names)

    owners, found = Owners(layouts, other_names, is_channel), ManyReadings()

    def is_wanted(text: str) -> bool:
        return any(names.is_wanted(text) for names in all_names) or bool((own := owners.split(text)) and own.rest)

    def find(grid: Grid) -> Body:
        grid = sample_columns.turned(grid, is_channel, options)
        return Body(grid, find_header(grid, is_wanted, options))

    opened = partial(open_table, encoding=options.encoding, sheet=options.sheet, separator=options.separator)
    with opened(path, find, MAX_FILE_BYTES) as (_, body):
        cells = _Cells(body, options.progress)
    parts = {} if column else _wide_parts(body, owners, is_channel, found)
    read = set[int]()
    if is_wide := bool(parts):
        found.understood = "assets: named in the headings"
    else:
        heading = body.header.named(path, column) if column else _asset_column(body, cells, owners, is_channel)
        parts = _long_parts(body, cells, heading, owners, found)
        found.understood = f"assets: named in {listed([heading])}"
        read.add(heading.at)
    for done, (asset, part) in enumerate(parts.items(), 1):
        # Beside other assets' columns, a temperature that is not named as a channel may be anything's.
        layout = replace(layouts[asset], temperature=None) if is_wide else layouts[asset]
        found.assets[asset] = one = _read_one(cells.body_of(body, part), asset, layout, options, is_wide)
        read |= {at for at, own in part.columns.items() if own.name not in one.unread}
        if options.progress:
            options.progress(0.5 + done / len(parts) / 2)
    found.unread = [h.name for h in body.headings if h.at not in read and (h.texts or body.header.sample(h, 1))]
    _refuse_idle_options(path, options, layouts, found)
    return found


def _refuse_idle_options(path: Path, options: Options, layouts: Mapping[str, Layout], found: ManyReadings) -> None:
    """An option that fits no asset's columns is a mistake."""
    channels = {channel for one in found.assets.values() for channel in one.series}
    keyed = {name for asset in found.assets for name in (layouts[asset].key_column, *layouts[asset].keyed_columns)}
    for option, given in ("--map", options.columns), ("--unit", options.units), ("--scale", options.scales):
        for name in given.keys() - channels - keyed - {""}:
            raise InputError(f"{option} {name}={given[name]}: no column is read as {name} from {path}.")
    if options.unit and not any(unit_name(options.unit, channel) for channel in channels):
        raise InputError(f"--unit {options.unit}: is a unit of none of the columns that are read from {path}.")


def _read_one(body: Body, asset: str, layout: Layout, options: Options, is_wide: bool) -> FileReadings:
    """An option about a channel is for those assets that have the channel."""
    has = {*layout.channels, *layout.keyed_columns, layout.key_column, ""}
    columns = {name: text for name, text in options.columns.items() if name in has}
    if is_wide:
        columns = {name: text for name, text in columns.items() if body.header.find(body.path, text)}
    options = replace(
        options,
        asset=asset,
        progress=None,
        columns=columns,
        units={name: unit for name, unit in options.units.items() if name in has},
        scales={name: factor for name, factor in options.scales.items() if name in has},
        times_of={name: text for name, text in options.times_of.items() if name in has},
    )
    names = Names(layout, options)
    try:
        return follow_plan(plan_of_body(body, names, layout, options), names, layout, is_one_of_many=True)
    except NoChannelError as error:
        why = str(error).removeprefix(f"{body.path}: ")
        return FileReadings({}, [], 0, [why], unread=[h.name for h in body.headings if not names_time(h.name)])
    except InputError as error:
        raise InputError(f"{error} (For {asset}.)") from None


def _wide_parts(body: Body, owners: Owners, is_channel: Callable[[str], bool], found: ManyReadings) -> dict[str, _Part]:
    """Give each asset its own columns, and those of times and the like, which name no asset."""
    own, common, strangers = defaultdict[str, dict[int, Heading]](dict), {}, Counter[str]()
    ambient = Names(Layout([_FOR_ALL]), Options(""))
    for heading in body.headings:
        if not is_channel(heading.name) and (owned := owners.split(heading.name)):
            texts = [text for text in (owned.rest, *heading.texts[1:]) if text and not owners.named(text)]
            own[owned.asset][heading.at] = Heading.of(heading.at, texts or [VALUE_NAMES[0]])
        elif stranger := owners.stranger(heading.name):
            strangers[excerpt(stranger)] += 1
        elif not is_channel(heading.name) or ambient.match(heading):
            common[heading.at] = heading
    if own:
        found.unknown_assets = strangers
    without_ambient = {at: heading for at, heading in common.items() if not ambient.match(heading)}
    parts = {}
    for asset, columns in own.items():
        others = without_ambient if any(map(ambient.match, columns.values())) else common
        parts[asset] = _Part(slice(None), dict(sorted((others | columns).items())))
    return parts


def _asset_column(body: Body, cells: _Cells, owners: Owners, is_channel: Callable[[str], bool]) -> Heading:
    """Return the column that names the most assets. One of numbers must be headed as such: any column may hold a 1."""
    counts = {}
    for heading in body.headings:
        is_headed = heading.is_one_of(_ASSET_HEADINGS)
        is_words = any(char.isalpha() for cell in body.header.sample(heading, 20) for char in cell)
        is_value = is_channel(heading.name) or heading.is_one_of(VALUE_NAMES) or names_time(heading.name)
        if is_headed or (is_words and not is_value):
            column = cells.columns[heading.at]
            # Both a file by time and one by asset show their names in the first rows and some far apart.
            sample = {*column[:HEAD_ROWS].tolist(), *column[:: len(column) // 2000 + 1].tolist()}
            named = {owned.asset for cell in sample if (owned := owners.split(cell))}
            is_row_number = (
                heading.is_one_of(["id"]) and body.header.counts_rows(heading) and len(sample) > len(named) * 2
            )
            counts[heading.at] = 0 if is_row_number else len(named)
    best = [heading for heading in body.headings if counts.get(heading.at, 0) == max(counts.values(), default=0) > 0]
    # A unit's tag may stand beside its id.
    best = [heading for heading in best if heading.is_one_of(ASSET_NAMES)] or best
    if len(best) == 1:
        return best[0]
    if best:
        raise InputError(f"{body.path}: several columns name assets: {listed(best)}. Pass --asset-column COLUMN.")
    raise InputError(
        f"{body.path}: names no asset of the site, in a column or in headings such as t1.load_a. Check the ids, or "
        "pass --asset-column COLUMN, or --asset ID for a file of one asset. For tags such as East.T1.load_a, set the "
        "asset's name to East.T1."
    )


def _long_parts(body: Body, cells: _Cells, heading: Heading, owners: Owners, found: ManyReadings) -> dict[str, _Part]:
    """Give each asset its rows. A tag loses the asset's name; a column with nothing more in it is left out."""
    labels, numbers = _numbered(body.path, cells.columns[heading.at])
    whole = [Owned(asset, "") if (asset := owners.named(label)) else None for label in labels]
    split = list(map(owners.split, labels))
    has_tags = sum(bool(owned and owned.rest) for owned in split) > sum(map(bool, whole))
    owned_by = split if has_tags else whole
    columns = {other.at: other for other in body.headings if other != heading}
    if has_tags:
        cells.columns[heading.at] = np.array([owned.rest if owned else "" for owned in owned_by], _TEXT)[numbers]
        columns = dict(sorted((columns | {heading.at: Heading.of(heading.at, ["tag"])}).items()))
    # A column that repeats the asset by another name would make the reader look for its id there.
    columns = {at: other for at, other in columns.items() if not other.is_one_of(ASSET_NAMES)}
    order = np.argsort(numbers, kind="stable")
    rows = defaultdict[str, list[NDArray[np.intp]]](list)
    for label, owned, at in zip(labels, owned_by, np.split(order, np.bincount(numbers).cumsum()[:-1]), strict=True):
        if owned:
            rows[owned.asset].append(at)
        elif _is_heading(label, heading):
            _refuse_other_header(body, cells, at)
        elif count := len(at) if label.strip() else _filled_rows(cells, at):
            name = (has_tags and owners.stranger(label)) or label.strip() or "(no name)"
            found.unknown_assets[excerpt(name)] += count
    return {asset: _Part(np.sort(np.concatenate(at)), columns) for asset, at in rows.items()}


def _numbered(path: Path, column: NDArray[Any]) -> tuple[Sequence[str], NDArray[np.int32]]:
    """Return a column's different cells, and for each row the number of its own."""
    known: dict[str, int] = {}
    numbers = np.empty(len(column), np.int32)
    for start in range(0, len(column), BLOCK_CELLS):
        cells = column[start : start + BLOCK_CELLS].tolist()
        for cell in dict.fromkeys(cells):
            known.setdefault(cell, len(known))
        if len(known) > MAX_DISTINCT:
            raise InputError(f"{path}: names more than the limit of {MAX_DISTINCT:,} assets or tags. Split it.")
        numbers[start : start + len(cells)] = list(map(known.__getitem__, cells))
    return list(known), numbers


def _is_heading(label: str, heading: Heading) -> bool:
    return bool(heading.texts) and name_key(label) == name_key(heading.name)


def _refuse_other_header(body: Body, cells: _Cells, rows: NDArray[np.intp]) -> None:
    """Exports that were joined together may differ in their columns or units."""
    for column, name in zip(cells.columns, body.header.cells, strict=False):
        for line, cell in zip(cells.lines[rows].tolist(), column[rows].tolist(), strict=True):
            if name_key(cell) != name_key(name):
                raise InputError(
                    f"{body.path}: line {line} starts a second table, with other headings than line "
                    f"{body.header.line}. Import each table from a file of its own."
                )


def _filled_rows(cells: _Cells, rows: NDArray[np.intp]) -> int:
    return int(np.any([column[rows] != "" for column in cells.columns], axis=0).sum())
