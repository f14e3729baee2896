"""`[[assets.<id>.changes]]`: what an asset is from a date on."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date
from typing import Any, NamedTuple

from agewatch_drivers.errors import suggest
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import parse_time, to_iso

# What a new unit does not take over from the old one, beside the keys that begin with `initial_`.
_OF_ONE_UNIT = (
    "years_in_service",
    "in_service_since",
    "commissioned",
    "replaced",
    "next_overhaul",
    "paper_water_pct",
    "observed_factor",
    "observed_collar",
    "reliability_factor",
)


class Version(NamedTuple):
    key: str
    """Where its errors are blamed, below the asset's table."""
    since_us: int
    table: dict[str, Any]
    is_new_unit: bool = False


def versions(
    table: dict[str, Any],
) -> Iterator[Version]:
    """Yield an asset's whole table as it is at first and after each change. Raise SettingError for a wrong change."""
    changes, table = table.get("changes", []), {key: value for key, value in table.items() if key != "changes"}
    if not isinstance(changes, list) or not all(isinstance(change, dict) for change in changes):
        raise SettingError("changes", "must be a list of tables. Start each with [[assets.<id>.changes]].")
    yield Version("", 0, table)
    dated = [(_since_us(change, f"changes[{index}]"), index) for index, change in enumerate(changes)]
    before_us = 0
    for since_us, index in sorted(dated):
        key, change = f"changes[{index}]", dict(changes[index])
        if since_us <= before_us:
            raise SettingError(f"{key}.since", "is also another change's. Make the two one.")
        del change["since"]
        is_new_unit, unset = change.pop("new_unit", False), change.pop("unset", [])
        if not isinstance(is_new_unit, bool):
            raise SettingError(f"{key}.new_unit", "must be true or false.")
        if str(change.pop("kind", table["kind"])).strip().lower() != table["kind"]:
            raise SettingError(f"{key}.kind", "cannot change. Give the other equipment an id of its own.")
        if not isinstance(unset, list):
            raise SettingError(f"{key}.unset", 'must be a list of keys, such as ["heat_run"].')
        for name in unset:
            if name == "kind" or not isinstance(name, str) or name not in table:
                raise SettingError(f"{key}.unset", f"names {name}, which is not set. {suggest(str(name), table)}")
        table = {name: value for name, value in table.items() if name not in unset}
        if is_new_unit:
            table = _as_new(table) | {"commissioned": to_iso(since_us)}
        table, before_us = merged(table, change), since_us
        yield Version(f".{key}", since_us, table, is_new_unit)


def _since_us(change: dict[str, Any], key: str) -> int:
    if "since" not in change:
        raise SettingError(f"{key}.since", "is missing. Add the date from which it holds, as in since = 2025-09-01.")
    since = change["since"]
    try:
        if isinstance(since, date | str):
            return max(parse_time(since if isinstance(since, str) else since.isoformat(), UTC), 1)
    except ValueError:
        pass
    raise SettingError(f"{key}.since", "must be a date or a time, such as 2025-09-01 or 2025-09-01T08:00:00Z.")


def _as_new(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _as_new(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if not key.startswith("initial_") and key not in _OF_ONE_UNIT
    }


def nested(keys: Sequence[str], value: object) -> dict[str, Any]:
    """Return the table that holds one value under some keys, the outermost first."""
    return {keys[0]: nested(keys[1:], value) if keys[1:] else value}


def merged(table: dict[str, Any], change: dict[str, Any]) -> dict[str, Any]:
    """Return a table with another laid over it, key by key at every depth."""
    return table | {
        key: merged(table[key], value) if isinstance(value, dict) and isinstance(table.get(key), dict) else value
        for key, value in change.items()
    }
