"""`[fleet]`: assets from a spreadsheet, a row an asset and a column a setting.

Each row becomes the table that `[assets.<id>]` would have been, and is checked as one. The defaults lie under the row,
and the site file's own table for that asset over it.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from agewatch.assets import all_kinds, model_class
from agewatch.assets.settings import AssetSettings
from agewatch.site.cells import find_setting, read_cell
from agewatch.site.changes import merged, nested
from agewatch.site.settings import check_name
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import excerpt
from agewatch_drivers.settings import SettingError, Settings, SiteFile
from agewatch_drivers.tables.names import name_key
from agewatch_drivers.tables.table import read_table

_IDS = ("id", "asset_id", "asset", "unit_id", "unit", "tag", "name")
_SUMS = ("total", "totals", "subtotal", "sum")
_EMPTY = ("", "-", "–", "n/a")
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "비고")

_find_setting = cache(find_setting)


class FleetSettings(Settings):
    file: SiteFile
    sheet: str | None = None
    encoding: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    columns: dict[str, str] = {}
    """The heading of the id's or a setting's column, where the sheet has another word for it."""
    ignore: list[str] = []
    """The headings of columns that hold no setting."""
    defaults: dict[str, Any] = {}
    """Each is for the rows whose kind has such a setting."""


@dataclass
class _Row:
    line: int
    table: dict[str, Any]
    headings: dict[str, str]
    """For the dotted key of each setting that the row gives, its column."""


class Fleet:
    def __init__(self, settings: FleetSettings, own_tables: dict[str, Any]) -> None:
        """Read the sheet. Raise InputError for a fault in it, and SettingError for one in the site file."""
        self._settings, self._own_tables = settings, own_tables
        expected = [*_IDS, "kind", *settings.columns.values()]
        self._sheet = read_table(settings.file, expected=expected, encoding=settings.encoding, sheet=settings.sheet)
        self._id_at, self._columns = self._find_columns()
        self._rows: dict[str, _Row] = {}
        self._kinds = all_kinds()
        self._types: set[type[AssetSettings]] = set()
        lines: dict[str, int] = {}
        for line, cells in zip(self._sheet.lines, self._sheet.rows, strict=True):
            given = {at: cells[at] for at in self._columns if cells[at].casefold() not in _EMPTY}
            if (name := cells[self._id_at]) or given:
                try:
                    check_name(name)
                except ValueError as error:
                    raise self._error(line, self._id_at, f"the id {error if name else 'is missing. Add it.'}") from None
                if name.casefold() in _SUMS and name not in own_tables:
                    raise self._error(line, self._id_at, f'"{name}" looks like a row of sums. Remove the row.')
                if (first := lines.setdefault(name.casefold(), line)) != line:
                    raise self._error(line, self._id_at, f"{name} is also the id of row {first}. Keep one.")
                self._rows[name] = self._read_row(line, name, given)
        if not self._rows:
            raise InputError(f"{settings.file}: has no row below its headings. Add a row for each asset.")
        known = {key for settings_type in self._types for key in settings_type.model_fields}
        for key in settings.defaults.keys() - known:
            raise SettingError(f"fleet.defaults.{key}", f"is not a setting of any row. {suggest(key, sorted(known))}")

    def tables(self) -> dict[str, Any]:
        """Return the table of every asset of the site."""
        return merged({name: row.table for name, row in self._rows.items()}, self._own_tables)

    def blame(self, error: SettingError) -> Exception:
        """Return an error in an asset's table as one of the place that the value came from."""
        names = [name for name in self.tables() if f"{error.key}.".startswith(f"assets.{name}.")]
        if (name := max(names, key=len, default="")) not in self._rows:
            return error
        row, key = self._rows[name], error.key.removeprefix(f"assets.{name}.").partition("[")[0]
        if _has(self._own_tables.get(name, {}), key):
            return error
        for given, heading in row.headings.items():
            if f"{key}.".startswith(f"{given}.") or given.startswith(f"{key}."):
                return InputError(f'{_place(self._settings.file, row.line)}, column "{heading}": {key} {error}')
        if _has(self._settings.defaults, key):
            return SettingError(f"fleet.defaults.{key}", f"{error} (For {name}.)")
        return InputError(f"{_place(self._settings.file, row.line)} ({name}): {key} {error}")

    def _find_columns(self) -> tuple[int, dict[int, str]]:
        """Return the place of the ids, and the name of each column that should hold a setting."""
        sheet, names = self._sheet, dict(enumerate(self._sheet.header))
        ignored = {name_key(heading) for heading in (*_NOTES, *self._settings.ignore)}
        for key, heading in self._settings.columns.items():
            if (at := sheet.column(heading)) is None:
                problem = f"names {heading}, which is no column of {sheet.path}. {suggest(heading, sheet.header)}"
                raise SettingError(f"fleet.columns.{key}", problem)
            names[at] = key
        names = {at: name for at, name in names.items() if name_key(name) not in ignored and name[:1] != "#"}
        ids = [at for key in _IDS for at, name in names.items() if name_key(name) == name_key(key)]
        if not ids:
            raise InputError(f'{sheet.path}: has no column of ids. Head one "id", or name it in fleet.columns.id.')
        return ids[0], {at: name for at, name in names.items() if at != ids[0]}

    def _read_row(self, line: int, name: str, given: dict[int, str]) -> _Row:
        settings_type = self._settings_type(line, name, given)
        self._types.add(settings_type)
        table = {key: value for key, value in self._settings.defaults.items() if key in settings_type.model_fields}
        headings: dict[str, str] = {}
        for at, cell in given.items():
            if not (setting := _find_setting(settings_type, self._columns[at])):
                hint = suggest(self._columns[at].partition(".")[0], settings_type.model_fields)
                mend = "Otherwise name the column in fleet.columns or fleet.ignore."
                raise self._error(line, at, f"{name} has no such setting. {hint} {mend}")
            if (key := ".".join(setting.keys)) in headings:
                raise self._error(line, at, f'{key} is also in column "{headings[key]}". Keep one.')
            try:
                value = read_cell(self._sheet, cell, setting, self._settings.date_order)
            except (ValueError, InputError) as error:
                problem = f'"{excerpt(cell)}" {error}' if isinstance(error, ValueError) else str(error).split(": ")[-1]
                raise self._error(line, at, problem) from None
            table, headings[key] = merged(table, nested(setting.keys, value)), self._sheet.header[at]
        return _Row(line, table, headings)

    def _settings_type(self, line: int, name: str, given: dict[int, str]) -> type[AssetSettings]:
        own = self._own_tables.get(name)
        at = next((at for at in given if name_key(self._columns[at]) == "kind"), None)
        kind = self._settings.defaults.get("kind", "") if at is None else given[at]
        kind = str(own.get("kind", kind) if isinstance(own, dict) else kind).strip().lower()
        if kind not in self._kinds:
            problem = f"cannot be {kind!r}." if kind else "is missing from the row and from fleet.defaults."
            raise self._error(line, at, f"kind {problem} {suggest(kind, self._kinds)}")
        settings_type: type[AssetSettings] = model_class(kind).settings_type
        return settings_type

    def _error(self, line: int, at: int | None, problem: str) -> InputError:
        column = "" if at is None else f', column "{excerpt(self._sheet.header[at]) or f"#{at + 1}"}"'
        return InputError(f"{_place(self._settings.file, line)}{column}: {problem}")


def _place(path: Path, line: int) -> str:
    return f"{path}: row {line}"


def _has(table: object, key: str) -> bool:
    first, _, rest = key.partition(".")
    return isinstance(table, dict) and (key in table or _has(table.get(first), rest))
