"""`agewatch.assess`, and what it shares with the command of that name."""

import os
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch import importing
from agewatch.assessing.frames import UNNAMED, read_frame
from agewatch.assets.model import Rows, joined_rows
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel, replay
from agewatch.site.loading import build_site
from agewatch.site.model import Site
from agewatch.status import site_status
from agewatch.store.blocks import ensure_asset
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.settings import SettingError
from agewatch_drivers.tables.gathering import OtherAssetsError
from agewatch_drivers.tables.layout import FileReadings, Options
from agewatch_drivers.times import zone_named

_FOR_ANY_DATA = {"columns", "time_column"}
_READING_KEYS = {field.name for field in fields(Options)} - {"asset", "zone", "site_zone", "progress"}
_KEYWORDS = {"map": "columns", "time": "time_column", "value": "value_column", "scale": "scales", "at": "at_us"}
_KEYWORDS |= {"time-of": "times_of", "period": "period_us"}


class AssessError(InputError, ValueError):
    """Data or settings that cannot be assessed. The message names the place, the cause and the mend."""


class Assessment:
    """The results of one asset."""

    def __init__(self, site: Site, path: Path, found: FileReadings, options: Options) -> None:
        self._site, self._store, self._asset = site, Store(None), options.asset
        ledger = Ledger(self._store, site)
        ledger.adopt()
        self.read = importing.Import(self._store, site, path, found, options).store(None)
        """How the data was read, and what became of it, with the keys of `import --json`."""
        ledger.settle()
        self.status = site_status(self._store, site, None, wait=True)
        """The status of a site that has this asset alone."""
        self.summary: dict[str, Any] = self.status["assets"][self._asset]
        """The asset's status."""

    @cached_property
    def rows(self) -> dict[str, NDArray[Any]]:
        """The inputs and results at each reading, as columns that `pandas.DataFrame` takes. `time` is in UTC."""
        with self._store.reading():
            asset = ensure_asset(self._store, self._asset)
            steps = replay(self._store, asset, self._site.assets[self._asset], BEGINNING_US)
            return _as_columns([rows for step in steps for rows in step.rows])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report of the whole period, as `.html` or `.xlsx`. Raise ValueError if that cannot be done."""
        from agewatch.reporting import write_report

        try:
            write_report(self._store, self._site, Path(path))
        except InputError as error:
            raise AssessError(str(error)) from None

    def __repr__(self) -> str:
        figures = [figure for figure in self._site.assets[self._asset].figures if figure.headline]
        return f"<Assessment: {', '.join(f'{f.label}: {f.text(self.summary[f.key])}' for f in figures)}>"


def assess(
    data: Any, kind: str, *, timezone: str | tzinfo | None = None, asset: str = UNNAMED, **settings: Any
) -> Assessment:
    """Return an asset's results from its readings, as the daemon would give them. No file is written.

    data: a path, a DataFrame, or a mapping of `time` and channels to sequences, with its rows in any order.
    kind: `transformer`, `cable`, `stator` or `switchgear`.
    timezone: for times that have none; UTC by default.
    asset: the id, which picks the rows where a column `asset` names several.
    settings: the keys of the asset's table in a site file. Also `columns`, the column for each channel;
        `time_column`; and for a path the other fields of `agewatch_drivers.tables.layout.Options`.

    Raise ValueError for data or settings that cannot be used.
    """
    how = {key: value for key in _READING_KEYS if (value := settings.pop(key, None)) is not None}
    try:
        site = site_of_one(asset, {"kind": kind, **_plain(settings)}, "")
        model, zone = site.assets[asset], _zone(timezone)
        options = Options(asset, zone=zone, **how)
        _check_channels(model, options)
        if isinstance(data, str | os.PathLike):
            return Assessment(site, Path(data), read_own_file(Path(data), model, options), options)
        for key in how.keys() - _FOR_ANY_DATA:
            raise InputError(f"{key}: says how to read a file, and the data is none. Leave it out.")
        return Assessment(site, Path("data"), read_frame(data, model, options), options)
    except InputError as error:
        raise AssessError(_in_keywords(str(error))) from None


def read_own_file(path: Path, model: AnyModel, options: Options, *, partial: bool = False) -> FileReadings:
    """Read a file as `import` does. An asset without an id takes the rows of the only one that the file names."""
    try:
        return importing.read_file(path, model.layout(), options, partial=partial)
    except OtherAssetsError as error:
        if options.asset != UNNAMED or options.rows_of or len(error.names) > 1:
            raise
        return importing.read_file(path, model.layout(), replace(options, rows_of=error.names), partial=partial)


def site_of_one(asset: str, table: dict[str, Any], option: str) -> Site:
    """Return a site of one asset. `option` stands before the key in the message for a wrong setting."""
    try:
        return build_site({"assets": {asset: table}}, Path("assess"))
    except SettingError as error:
        key = error.key.removeprefix(f"assets.{asset}.")
        raise InputError(f"{option * (key != 'kind')}{key} {error}") from None


def _zone(given: str | tzinfo | None) -> tzinfo | None:
    try:
        return given if given is None or isinstance(given, tzinfo) else zone_named(str(given))
    except ValueError as error:
        raise InputError(f"timezone: {error}") from None


def _check_channels(model: AnyModel, options: Options) -> None:
    layout = model.layout()
    if options.date_order not in (None, "dmy", "mdy", "ymd"):
        raise InputError(f"date_order: cannot be {options.date_order!r}. {suggest('', ['dmy', 'mdy', 'ymd'])}")
    for key in ("columns", "units", "scales", "times_of"):
        if not isinstance(given := getattr(options, key), Mapping):
            raise InputError(f"{key}: must be a dict by channel.")
        for name in given.keys() - {*layout.channels, *layout.keyed_columns, layout.key_column, ""}:
            raise InputError(f"{key}: {name} {model.why_not(str(name))}")


def _plain(value: Any) -> Any:
    """Return settings with NumPy's types as Python's own, and without those that are None."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _in_keywords(message: str) -> str:
    """Spell the command's options, which the table reader's messages name, as this function's arguments."""
    return re.sub(
        r"(?<![^\s(])--([a-z][a-z-]+)", lambda flag: _KEYWORDS.get(flag[1], flag[1].replace("-", "_")), message
    )


def _as_columns(parts: list[Rows]) -> dict[str, NDArray[Any]]:
    """Return all rows as one table in order of time, with a column for each tag."""
    if not parts:
        return {"time": np.array([], "datetime64[us]")}
    (rows,) = joined_rows([_with_tags_as_fields(part) for part in parts])
    order = np.argsort(rows.times, kind="stable")
    return {name: column[order] for name, column in {"time": rows.times.astype("M8[us]"), **rows.fields}.items()}


def _with_tags_as_fields(rows: Rows) -> Rows:
    tags = {tag: np.full(len(rows.times), text, object) for tag, text in rows.tags.items()}
    return Rows(rows.times, {**tags, **rows.fields}, {})
