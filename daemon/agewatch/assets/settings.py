"""The settings that every kind of asset has."""

import contextlib
import re
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from agewatch_drivers.settings import Duration, SettingError, Settings
from agewatch_drivers.times import length_us, parse_time, to_datetime

Positive = Annotated[float, Field(gt=0)]


def _moment(spelled: object) -> datetime:
    return to_datetime(parse_time(spelled.isoformat() if isinstance(spelled, date) else spelled, UTC))


Moment = Annotated[datetime, BeforeValidator(_moment)]
"""A TOML or ISO 8601 date or time; UTC unless it has an offset."""


def _service_date(spelled: object) -> datetime:
    text = str(spelled).strip()
    if re.fullmatch(r"[0-9]{4}(\.0)?", text):
        text = spelled = f"{text[:4]}-07-01"
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        if 1900 <= moment.year < 1970:
            return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    if re.match(r"(0[0-9]|1[0-8])[0-9]{2}-", text):
        raise ValueError("is before 1900")
    return _moment(spelled)


ServiceDate = Annotated[datetime, BeforeValidator(_service_date)]
"""A `Moment` that may be as early as 1900, or a year, which stands for its middle."""


class LimitSettings(Settings):
    """`[assets.<id>.limits.<channel>]`, in the channel's unit. What is left out keeps the kind's default."""

    min: float | None = None
    max: float | None = None
    max_change_per_h: Positive | None = None
    max_gap: Duration | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise SettingError("min", "must be below max.")
        return self


class AssetSettings(Settings):
    """Any change recomputes the asset's history, except to fields marked `exclude`, which no result may depend on."""

    kind: str
    name: str | None = Field(None, exclude=True)
    group: str | None = Field(None, exclude=True)
    """What it is listed and totalled under, such as its substation."""
    ambient_from: str | None = Field(None, exclude=True)
    """The asset whose ambient sensor serves this one. Its readings are copied, so the fold need not know."""
    commissioned: ServiceDate | None = None
    """When it went into service."""
    not_before: Moment | None = None
    """Readings before this are set aside: a sensor's clock was not yet set, or the unit was another one."""
    limits: dict[str, LimitSettings] = {}
    cross_checks: bool = True
    """False believes every reading within its limits."""


class SignalSettings(AssetSettings):
    """For kinds whose readings sample a signal that holds between them."""

    max_gap: Duration = timedelta(hours=2)

    @property
    def max_gap_us(self) -> int:
        return length_us(self.max_gap)
