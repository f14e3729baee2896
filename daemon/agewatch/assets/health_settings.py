"""`[assets.<id>.health]`: what the score needs and no reading tells."""

from pydantic import Field

from agewatch.physics import health_factors
from agewatch.physics.health import NEW
from agewatch_drivers.settings import Settings


class HealthSettings(Settings):
    normal_life_years: float | None = Field(None, ge=5, le=200)
    reliability_factor: float = Field(1, ge=0.6, le=1.5)
    """For a make that is known to be better or worse than others."""
    observed_factor: float = Field(1, ge=0.5, le=3)
    observed_collar: float = Field(NEW, ge=NEW, le=10)
    """With `observed_factor`, what an inspection has found. The collar is the least score that it allows."""


class SitedHealthSettings(HealthSettings):
    """For equipment above ground."""

    coast_km: float | None = Field(None, ge=0)
    altitude_m: float | None = Field(None, ge=-500, le=6000)
    corrosion_class: int | None = Field(None, ge=1, le=5)
    indoors: bool = False

    def location(self) -> float:
        given = (
            (health_factors.coast, self.coast_km),
            (health_factors.altitude, self.altitude_m),
            (health_factors.corrosion, self.corrosion_class),
        )
        factors = [1.0 if value is None else factor(value) for factor, value in given]
        return health_factors.location(factors, indoors=self.indoors)
