"""A spreadsheet's headings as the keys of settings, and its cells as their values."""

import contextlib
import re
import tomllib
from datetime import date, datetime
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from agewatch_drivers.tables.names import name_key
from agewatch_drivers.tables.table import Table

_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "wahr", "ja", "vrai", "oui"), True)
_TRUTH |= dict.fromkeys(("false", "no", "n", "0", "falsch", "nein", "faux", "non"), False)
_YEAR_FIRST = re.compile(r"(\d{4})[./-] ?(\d\d?)[./-] ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4})(?: 0?0:00(?::00)?)?")


class Setting(NamedTuple):
    keys: tuple[str, ...]
    """One for each table on the way to it."""
    types: list[Any]
    """What its value may be."""


def find_setting(annotation: Any, heading: str) -> Setting | None:
    """Return the setting that a heading such as `Rated MVA` or `limits.top_oil_c.max` names within a type."""
    first, _, rest = heading.partition(".")
    for table in _alternatives(annotation):
        if isinstance(table, type) and issubclass(table, BaseModel):
            fields = {name_key(key): (key, field.annotation) for key, field in table.model_fields.items()}
            if whole := fields.get(name_key(heading)):
                return Setting((whole[0],), _alternatives(whole[1]))
            if (outer := fields.get(name_key(first))) and (inner := find_setting(outer[1], rest)):
                return inner._replace(keys=(outer[0], *inner.keys))
        elif get_origin(table) is dict and heading:
            # The user chooses such a key, and it may have a point of its own, as bar7.top has.
            item, (key, _, last) = get_args(table)[1], heading.rpartition(".")
            if key and (inner := find_setting(item, last)):
                return inner._replace(keys=(_as_key(key), *inner.keys))
            return Setting((_as_key(heading),), _alternatives(item))
    return None


def _as_key(words: str) -> str:
    return "_".join(words.lower().split())


def _alternatives(annotation: Any) -> list[Any]:
    """Return the plain types in a union."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(parts[0])
    if origin is Literal:
        return [type(part) for part in parts]
    if origin in (None, dict, list, tuple):
        return [annotation]
    return [plain for part in parts for plain in _alternatives(part)]


def read_cell(table: Table, cell: str, setting: Setting, date_order: str | None) -> object:
    """Return a cell's value. Raise ValueError, with the rest of a sentence about the cell, if it has none."""
    types = setting.types
    if (float in types or int in types) and (number := table.number(cell)) is not None:
        if table.has_percentages and "_pct" in setting.keys[-1] and 0 < abs(number) < 1:
            raise ValueError("may be formatted as a percentage, which holds 0.05 for 5 %. Save the sheet as CSV.")
        return int(number) if int in types and number.is_integer() else number
    if bool in types and cell.casefold() in _TRUTH:
        return _TRUTH[cell.casefold()]
    if datetime in types or date in types:
        return _iso_date(cell, date_order)
    if str not in types and cell.startswith(("[", "{")):
        return as_toml(cell)
    if str not in types and (float in types or int in types):
        raise ValueError("is not a number. Write it without a unit, or leave the cell empty.")
    return cell


def as_toml(text: str) -> object:
    """Return the value that a text spells in TOML, or else the text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _iso_date(cell: str, date_order: str | None) -> str:
    if found := _YEAR_FIRST.fullmatch(cell):
        cell = "{}-{:0>2}-{:0>2}".format(*found.groups())
    elif found := _YEAR_LAST.fullmatch(cell):
        first, second, year = map(int, found.groups())
        if not date_order and first != second and max(first, second) <= 12:
            raise ValueError('fits both day-first and month-first. Set fleet.date_order to "dmy" or "mdy".')
        is_day_first = date_order == "dmy" if date_order else first > 12
        month, day = (second, first) if is_day_first else (first, second)
        cell = f"{year}-{month:02}-{day:02}"
    for spelling in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        with contextlib.suppress(ValueError):
            return datetime.strptime(re.sub(r"[-,. ]+", " ", cell), spelling).date().isoformat()  # noqa: DTZ007
    try:
        datetime.fromisoformat(cell)
    except ValueError:
        raise ValueError("is not a whole date. Write it as 1998-06-30.") from None
    return cell
