"""The readings in a DataFrame, or in a mapping of names to sequences. pandas is never imported."""

import difflib
import warnings
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agewatch.ledger.replay import AnyModel
from agewatch_drivers.arrays import as_times, as_values
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason, Rejected, Series, Times, Values
from agewatch_drivers.tables.columns import ASSET_NAMES
from agewatch_drivers.tables.layout import FileReadings, Options
from agewatch_drivers.tables.names import name_key
from agewatch_drivers.tables.time_columns import PLAIN_TIME_NAMES

T = TypeVar("T")

UNNAMED = "asset"
"""The id of an asset that was given none."""
_INDEX = "index"


def read_frame(data: Any, model: AnyModel, options: Options) -> FileReadings:
    """Raise InputError for anything that could be misread. What is missing is no reading."""
    if not callable(getattr(data, "items", None)) or hasattr(data, "dtype"):
        raise InputError(f"data: is a {type(data).__name__}. Pass a path, a DataFrame, or a dict of time and channels.")
    columns: dict[str, Any] = {}
    for name, column in data.items():
        if columns.setdefault(str(name), column) is not column:
            raise InputError(f"data: has two columns named {name}. Keep one.")
    time_name, time_column = _time_column(data, columns, options.time_column)
    times = _converted(time_name, time_column, None, lambda column: as_times(column, options.zone or options.site_zone))
    columns.pop(time_name, None)
    own = _own_rows(columns, len(times), options.asset)
    chosen = _choose(columns, model, options.columns)
    unread = [name for name in columns if name not in chosen.values()]
    if model.layout().key_column not in chosen:
        _refuse_mixed(times, own, {name: columns[name] for name in unread})
    if unread and not options.columns:
        _question(unread, model, is_frame=not isinstance(data, Mapping))
    values = {channel: _converted(name, columns[name], len(times), as_values)[own] for channel, name in chosen.items()}
    times, series, rejected = times[own], {}, []
    for channel, whole in _by_channel(times, values, model).items():
        if (is_finite := np.isfinite(whole.values)).any():
            series[channel] = whole.take(is_finite)
        rejected += [
            Rejected(Reason.NOT_A_NUMBER, "the value is not a finite number", options.asset, channel, time_us)
            for time_us in whole.times[np.isinf(whole.values)].tolist()
        ]
    return FileReadings(series, rejected, len(times), [], unread=unread)


def _time_column(data: Any, columns: Mapping[str, Any], given: str | None) -> tuple[str, Any]:
    index = getattr(data, "index", None)
    if given:
        if given not in columns and given != getattr(index, "name", None):
            raise InputError(f"data: has no column {given}. {suggest(given, columns)}")
        return given, columns.get(given, index)
    named = [name for name in columns if name_key(name) in PLAIN_TIME_NAMES]
    if len(named) > 1:
        raise InputError(f"data: {' and '.join(named)} could each hold the times. Pass time_column=NAME.")
    if named:
        return named[0], columns[named[0]]
    if index is not None and len(index):
        is_named = name_key(str(getattr(index, "name", ""))) in PLAIN_TIME_NAMES
        if is_named or isinstance(next(iter(index)), date | np.datetime64 | str):
            return _INDEX, index
    raise InputError("data: has no column named time, and no index of times. Add one, or pass time_column=NAME.")


def _converted(name: str, column: Any, length: int | None, convert: Callable[[Any], T]) -> T:
    try:
        if hasattr(column, "__next__"):
            column = list(column)
        if np.ndim(column) != 1:
            raise ValueError("must be a flat sequence, with an item for each row.")
        if length not in (None, len(column)):
            raise ValueError(f"has {len(column):,} items, and there are {length:,} times. Make them equally long.")
        return convert(column)
    except ValueError as error:
        raise InputError(f"data: {name}: {error}") from None


def _texts(column: Any) -> list[str]:
    return [str(item).strip() for item in column]


def _own_rows(columns: dict[str, Any], length: int, asset: str) -> NDArray[np.bool_]:
    """Take the column of assets out of `columns`, if there is one, and return which rows are the asset's."""
    name = next((name for name in columns if name_key(name) in ASSET_NAMES), None)
    ids = _converted(name, columns.pop(name), length, _texts) if name else []
    if not ids or (asset == UNNAMED and len(set(map(str.casefold, ids))) == 1):
        return np.ones(length, np.bool_)
    own = np.array([one.casefold() == asset.casefold() for one in ids])
    if not own.any():
        problem = "names several assets" if asset == UNNAMED else f"has no row of {asset}"
        raise InputError(f"data: {name}: {problem}. Pass asset=ID. {suggest('', sorted(set(ids)))}")
    return own


def _refuse_mixed(times: Times, own: NDArray[np.bool_], spare: Mapping[str, Any]) -> None:
    """Where most rows share their time with another, and a few labels tell those apart, they are several series."""
    _, counts = np.unique(times[own], return_counts=True)
    if counts[counts > 1].sum() * 2 <= counts.sum():
        return
    for name, column in spare.items():
        labels = np.array(_converted(name, column, len(times), _texts))[own].tolist()
        pairs = set(zip(times[own].tolist(), labels, strict=True))
        if len(pairs) > len(counts) and len(set(labels)) * 2 <= len(labels):
            raise InputError(f"data: {name} parts the rows into several series. Pass the rows of one.")


def _names(model: AnyModel) -> list[str]:
    layout = model.layout()
    return [*layout.channels, *layout.keyed_columns, *filter(None, [layout.key_column])]


def _choose(columns: Mapping[str, Any], model: AnyModel, mapped: Mapping[str, str]) -> dict[str, str]:
    """Return the column for each channel."""
    for name in mapped.values():
        if name not in columns:
            raise InputError(f"data: has no column {name}. {suggest(name, columns)}")
    channels, chosen = {name_key(name): name for name in _names(model)}, dict(mapped)
    for name in columns:
        channel = channels.get(name_key(name))
        if (
            channel
            and channel not in mapped
            and name not in mapped.values()
            and chosen.setdefault(channel, name) != name
        ):
            raise InputError(f"data: both {chosen[channel]} and {name} could be {channel}. Keep one.")
    return chosen


def _question(unread: list[str], model: AnyModel, *, is_frame: bool) -> None:
    """A misspelt channel would silently give other results. A DataFrame, though, often has columns to spare."""
    for name in unread:
        if not is_frame or difflib.get_close_matches(name.lower(), _names(model), cutoff=0.75):
            raise InputError(f"data: {name} {model.why_not(name)} Rename it or leave it out, or pass columns=.")
    warnings.warn(f"Not read, since they are named like no channel: {', '.join(unread)}.", stacklevel=5)


def _by_channel(times: Times, values: dict[str, Values], model: AnyModel) -> dict[str, Series]:
    """Part the columns of a table that has a row for each part of the asset, such as a bar."""
    layout = model.layout()
    keys = values.pop(layout.key_column or "", None)
    if not values:
        raise InputError(f"data: no column is named like a channel. Pass columns=. {suggest('', _names(model))}")
    series = {name: Series.of(times, column) for name, column in values.items() if name not in layout.keyed_columns}
    for name in values.keys() - series.keys():
        if keys is None or not np.isfinite(keys).all():
            raise InputError(f"data: {name} needs a column {layout.key_column}, with a number in every row.")
        for key in np.unique(keys).tolist():
            if (channel := layout.keyed_channel.format(key=f"{key:g}", column=name)) not in model.channels:
                raise InputError(f"data: {channel} {model.why_not(channel)}")
            series[channel] = Series.of(times, values[name]).take(keys == key)
    return series
