"""The base of every table of the site file, and the types that the tables share."""

import os
import re
from collections.abc import Callable
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from agewatch_drivers.errors import suggest
from agewatch_drivers.times import zone_named

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
_SECONDS |= {"sec": 1, "second": 1, "minute": 60, "hr": 3600, "hour": 3600, "day": 86400, "week": 7 * 86400}
_SECONDS |= {"year": 365 * 86400}
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"


class SettingError(ValueError):
    """Raised by a validator to blame a key below the table that it checks. The problem continues the key's name."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Settings(BaseModel):
    """A table of the site file: fixed once read, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key, value in table.items():
                if key not in cls.model_fields:
                    raise SettingError(key, f"is not a setting. {suggest(key, cls.model_fields)}")
                if isinstance(value, bool) and _is_number(cls.model_fields[key].annotation):
                    raise SettingError(key, "must be a number, not true or false.")
        return table


def _is_number(annotation: object) -> bool:
    parts = get_args(annotation)
    return annotation in (int, float) or (bool not in parts and any(map(_is_number, parts)))


def parse_duration(spelled: object) -> timedelta:
    """Read a length of time such as `90s`, `2h` or `1h 30min`. A bare number is refused: it names no unit."""
    if isinstance(spelled, timedelta):
        return spelled
    text = spelled.strip().lower() if isinstance(spelled, str) else ""
    terms = [
        (float(count), _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s")))
        for count, unit in re.findall(_TERM, text)
    ]
    if not re.fullmatch(f"(?:{_TERM})+", text) or not all(unit for _, unit in terms):
        raise ValueError(f'{spelled!r} is not a length of time. Write it with a unit, as "90s", "15min", "2h" or "7d".')
    seconds = sum(count * (unit or 0) for count, unit in terms)
    if seconds > 100 * _SECONDS["y"]:
        raise ValueError(f"{spelled!r} is more than 100 years.")
    return timedelta(seconds=seconds)


def _above_zero(length: timedelta) -> timedelta:
    if not length:
        raise ValueError("must be longer than zero.")
    return length


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if not str(path).isprintable():
        raise ValueError("must not hold control characters. Write a backslash as \\\\, or use /.")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError("starts in the home folder of a user who does not exist.") from None


def _existing(path: Path) -> Path:
    if not os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it does not raise for a name that is too long)
        raise ValueError(f"{path} is not a file. Paths are relative to the site file.")
    return path


def _zone(name: object) -> tzinfo:
    return name if isinstance(name, tzinfo) else zone_named(str(name))


def any_case(change: Callable[[str], str] = str.lower) -> BeforeValidator:
    """Annotate a choice of words so that it is taken in any letter case."""
    return BeforeValidator(lambda word: change(word.strip()) if isinstance(word, str) else word)


Delay = Annotated[timedelta, BeforeValidator(parse_duration)]
"""A length of time that may be zero."""
Duration = Annotated[Delay, AfterValidator(_above_zero)]
SitePath = Annotated[Path, AfterValidator(_beside_site_file)]
SiteFile = Annotated[SitePath, AfterValidator(_existing)]
Zone = Annotated[tzinfo, PlainValidator(_zone), PlainSerializer(str)]
