"""The `[network]` table."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from agewatch.network.components import (
    FULL_LOAD,
    LONGEST_SPELL_H,
    SHORTEST_SPELL_H,
    Isolation,
    LoadStep,
    Options,
    Transfer,
    checked_steps,
)
from agewatch.physics.outages import Weather
from agewatch_drivers.settings import Duration, Settings, SiteFile, any_case

_DEFAULT = Options()

# Below 1 the hazard falls with age, which is not wear.
Shape = Annotated[float, Field(ge=1, le=20)]
Percentage = Annotated[float, Field(ge=0.001, lt=100)]
Spell = Annotated[float, Field(ge=SHORTEST_SPELL_H, le=LONGEST_SPELL_H)]


class AssetWeibull(Settings):
    """`[network.assets.<id>]`. It goes before both the kind's own values and those of `[network]`."""

    weibull_shape: Shape | None = None
    failed_at_life_pct: Percentage | None = None


class NetworkSettings(Settings):
    file: SiteFile
    isolation: Annotated[Isolation, any_case()] = _DEFAULT.isolation
    transfer: Annotated[Transfer, any_case()] = _DEFAULT.transfer
    order: int = Field(_DEFAULT.order, ge=1, le=3)
    normal_weather_h: Spell = _DEFAULT.weather.normal_h
    adverse_weather_h: Spell = _DEFAULT.weather.adverse_h
    load_steps: Annotated[tuple[LoadStep, ...], AfterValidator(checked_steps)] = FULL_LOAD
    rates_from: Annotated[Literal["wear", "health"], any_case()] = "wear"
    """With "health", an asset that has a score fails at that score's rate, in place of the file's and of its wear's."""
    weibull_shape: Shape = 4.0
    failed_at_life_pct: Percentage = 10.0
    duty_known_after: Duration = timedelta(days=7)
    max_wear_per_year: float = Field(1.0, gt=0, le=1000)
    assets: dict[str, AssetWeibull] = {}

    @property
    def options(self) -> Options:
        weather = Weather(self.normal_weather_h, self.adverse_weather_h)
        return Options(self.isolation, self.transfer, self.order, weather)
