"""Which columns hold which channels.

A wide file has a column for each channel. A keyed one has a row for each part of the asset, such as a bar. A long one
has a row for each reading, with a column that names its channel or, beside a key, its measuring point.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.tables import oil_tests
from agewatch_drivers.tables.body import Body
from agewatch_drivers.tables.grid import Grid
from agewatch_drivers.tables.header import Header, listed
from agewatch_drivers.tables.layout import Layout, Options
from agewatch_drivers.tables.long_files import VALUE_NAMES, LabelSearch, value_column
from agewatch_drivers.tables.names import TEMPERATURE, Heading, name_key, unscaled
from agewatch_drivers.tables.series import names_sampled
from agewatch_drivers.units import channel_unit, is_unit, unit_name

_NAMES = ("channel", "point", "position", "tag", "tagname", "variable", "parameter", "signal", "sensor", "name", "채널")
ASSET_NAMES = ("asset", "assetid")
_KEY_ENDINGS = ("", "no", "nr", "num", "number", "id", "index", "번호")
_NOT_MEASURED = re.compile(r"dew|alarm|limit|set ?point|taupunkt|이슬점|노점", re.IGNORECASE)


class NoChannelError(InputError):
    """Nothing in a table is named like a channel."""


class Names:
    """The names that an asset's values may go by: its channels and, beside a key, its measuring points."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self._options = options
        self.channels = {name: name for name in layout.channels}
        """For each name, a channel with its unit."""
        self.channels |= {name: layout.keyed_channel.format(key=1, column=name) for name in layout.keyed_columns}
        self._keys = {name_key(name): name for name in self.channels}
        self._oil_tests = oil_tests.known_among(self.channels)
        self._stems = defaultdict[str, list[str]](list)
        for name, channel in self.channels.items():
            self._stems[self._stem(name_key(name.removesuffix(f"_{channel_unit(channel)}")))].append(name)
        self._asked = {name_key(text) for text in options.columns.values()}
        self._asked |= set(map(name_key, filter(None, [layout.key_column, *VALUE_NAMES, *_NAMES])))

    def is_wanted(self, text: str) -> bool:
        heading = Heading.of(0, [text])
        return name_key(text) in self._asked or heading.labels[0].stem in self._asked or bool(self.match(heading))

    def exact(self, heading: Heading) -> str | None:
        return self._as_asked(heading.name if heading.name in self.channels else self._keys.get(name_key(heading.name)))

    def match(self, heading: Heading) -> str | None:
        """Return the name that a heading spells, as `Top oil temp (°F)` does top_oil_c."""
        if name := self.exact(heading):
            return name
        return self._as_asked(self._spelled(heading) or oil_tests.channel_of(heading, self._oil_tests))

    def _as_asked(self, name: str | None) -> str | None:
        """On a laboratory's sheet, all is the laboratory's: the oil's temperature at sampling is no sensor's."""
        if name and self._options.lab:
            name = oil_tests.LAB + name.removeprefix(oil_tests.LAB)
            return name if name in self.channels else None
        return name

    def _spelled(self, heading: Heading) -> str | None:
        unit = next((label.unit for label in heading.labels if label.unit), None)
        # A label beyond the texts only lends a unit.
        for text, label in zip(heading.texts, heading.labels, strict=False):
            if name := self._keys.get(label.stem) or self._keys.get(name_key(text)):
                return name
            if label.stem:
                fitting = [name for name in self._stems.get(self._stem(label.stem), []) if self._fits(name, unit)]
                if len(fitting) == 1:
                    return fitting[0]
        return None

    def match_text(self, text: str) -> str | None:
        return self.match(Heading.of(0, [text]))

    def _fits(self, name: str, unit: str | None) -> bool:
        channel = self.channels[name]
        if unit is None and channel_unit(channel) in ("c", "pct"):
            return True
        return bool(unit_name(unit or self._options.units.get(name) or self._options.unit or "", channel))

    @staticmethod
    def _stem(key: str) -> str:
        return re.sub("temp(?:erature)?|capacitance", "", key)


@dataclass
class Columns:
    values: dict[str, Heading] = field(default_factory=dict)
    """By channel or measuring point. A long file has one, under the empty name."""
    key: Heading | None = None
    name: Heading | None = None
    unit: Heading | None = None
    asset: Heading | None = None
    """A column that is headed so. Only the rows count that have the asset's id in it."""
    chosen: list[tuple[Heading, str]] = field(default_factory=list)
    """The columns in which a row must have a name that the user gave."""
    tags: dict[str, str] = field(default_factory=dict)
    """The channel for each cell of `name` that the user mapped."""

    @property
    def used(self) -> list[Heading]:
        others = self.key, self.name, self.unit, self.asset, *(heading for heading, _ in self.chosen)
        return [*self.values.values(), *filter(None, others)]


def find_columns(
    path: Path, header: Header, free: list[Heading], names: Names, layout: Layout, options: Options
) -> Columns:
    """Do as `choose_columns`, from the head of a file alone."""
    return choose_columns(Body(Grid(path, "", [], ()), header), free, names, layout, options)


def choose_columns(body: Body, free: list[Heading], names: Names, layout: Layout, options: Options) -> Columns:
    """Choose among the `free` columns, which are those that do not hold the time."""
    path, header = body.path, body.header
    headed = [h for keys in (ASSET_NAMES, _NAMES) for h in free if h.is_one_of(keys)][:4]
    labels = LabelSearch(body, free, headed + list(filter(names_sampled, free)) * options.lab)

    def one_of(keys: tuple[str, ...]) -> Heading | None:
        return next((heading for key in keys for heading in free if heading.is_one_of([key])), None)

    columns, mapped = Columns(asset=one_of(ASSET_NAMES)), dict(options.columns)
    columns.chosen = list(map(labels.chosen, options.row_names))
    if any(heading == columns.asset for heading, _ in columns.chosen):
        columns.asset = None
    if (unit := one_of(("unit", "units", "uom", "einheit", "단위"))) and any(map(_is_unit, header.sample(unit))):
        columns.unit = unit
    if key := layout.key_column:
        spellings = tuple(name_key(key) + ending for ending in _KEY_ENDINGS)
        columns.key = header.named(path, mapped.pop(key)) if key in mapped else one_of(spellings)
    given = {name: header.find(path, text) for name, text in mapped.items()}
    free = [heading for heading in free if heading != columns.key and heading not in given.values()]
    matches = defaultdict[str, list[Heading]](list)
    for heading in free:
        if (name := names.match(heading)) and name not in mapped:
            matches[name].append(heading)
    if not any(given.values()) and (mapped or not matches):
        has_value = bool(one_of(VALUE_NAMES) or options.value_column)
        if mapped and (found := labels.tags(mapped)):
            columns.name, columns.tags = found
        # A logger's export may say in every row that its column holds a temperature.
        elif not mapped and (has_value or not any(_is_temperature(header, h, layout.temperature) for h in free)):
            columns.name = _channel_column(free, labels, names, columns)
        if has_value and not (columns.name or matches or (columns.chosen and layout.temperature)):
            columns.name = one_of(_NAMES)
        if columns.name and (value := value_column(body, [h for h in free if h not in columns.used], options)):
            columns.values = {"": value}
            columns.unit = columns.unit or _unit_column(header, free, value, reach=len(header.headings))
            return columns
        columns.name = None
    for name, text in mapped.items():
        if not given[name] and (hint := labels.hint(text)).startswith("Did you mean"):
            raise InputError(f"{path}: has no column or series {text}. {hint}")
    columns.values = {name: header.named(path, text) for name, text in mapped.items()}
    for name, headings in matches.items():
        headings = [heading for heading in headings if names.exact(heading)] or headings
        if len(headings) > 1:
            raise InputError(f"{path}: several columns could be {name}: {listed(headings)}. Pass --map {name}=COLUMN.")
        columns.values[name] = headings[0]
    numeric = list(filter(header.has_numbers, free))
    if not columns.values and layout.temperature:
        columns.values = _only_temperature(path, header, numeric, layout.temperature)
    if not columns.values:
        others = f" The columns with numbers are {listed(numeric)}." if numeric else ""
        target = layout.temperature or ("POINT" if columns.key else "CHANNEL")
        if series := [heading for heading, cells in labels.cells if len(cells) > 1 and not header.has_numbers(heading)]:
            others += f" If {listed(series[:1])} names the series, pass --map {target}=NAME. {labels.hint('')}"
        raise NoChannelError(f"{path}: no column is named like a channel. Pass --map {target}=COLUMN.{others}")
    if len(columns.values) == 1 and not columns.unit:
        columns.unit = _unit_column(header, free, *columns.values.values())
    if not any(name in layout.keyed_columns for name in columns.values):
        columns.key = None
    elif not columns.key:
        raise InputError(f"{path}: no column says which {key} a row is about. Pass --map {key}=COLUMN.")
    return columns


def _channel_column(free: list[Heading], labels: LabelSearch, names: Names, columns: Columns) -> Heading | None:
    """Return the column whose cells are named like channels."""
    found = labels.holding(lambda cell: cell and names.match_text(cell) and Heading.of(0, [cell]).labels[0].stem)
    return next((heading for heading in found if heading in free and heading not in columns.used), None)


def _unit_column(header: Header, free: list[Heading], value: Heading, *, reach: int = 2) -> Heading | None:
    """Return a column that holds units, under whatever heading. A single letter may be a phase or a flag."""
    for heading in sorted(free, key=lambda heading: abs(heading.at - value.at) > 2):
        if abs(heading.at - value.at) <= reach and any(map(_is_unit, header.sample(heading, 20))):
            cells = header.sample(heading)
            if any(len(cell) > 1 and _is_unit(cell) for cell in cells) and 2 * sum(map(_is_unit, cells)) > len(cells):
                return heading
    return None


def _is_unit(cell: str) -> bool:
    return is_unit(unscaled(cell[:40]))


def _is_temperature(header: Header, heading: Heading, channel: str | None) -> bool:
    if not channel or _NOT_MEASURED.search(heading.name):
        return False
    if units := [label.unit for label in heading.labels if label.unit and label.sure]:
        return bool(unit_name(units[0], channel))
    in_degrees = any(re.search("[°℃℉]", cell) for cell in header.sample(heading, 3))
    return in_degrees or any(map(TEMPERATURE.search, heading.texts)) or heading.is_one_of(["t"])


def _only_temperature(path: Path, header: Header, numeric: list[Heading], channel: str) -> dict[str, Heading]:
    found = [heading for heading in numeric if _is_temperature(header, heading, channel)]
    found = found or [heading for heading in numeric if not heading.texts or heading.is_one_of(VALUE_NAMES)]
    if len(found) > 1:
        raise InputError(f"{path}: several columns could be {channel}: {listed(found)}. Pass --map {channel}=COLUMN.")
    return {channel: found[0]} if found else {}
