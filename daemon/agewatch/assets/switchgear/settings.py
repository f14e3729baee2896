"""A switch's nameplate."""

from typing import Self

from pydantic import Field, model_validator

from agewatch.assets.health_settings import SitedHealthSettings
from agewatch.assets.settings import SignalSettings
from agewatch.assets.switchgear.contacts import ContactSettings
from agewatch.physics import switch_ageing
from agewatch_drivers.settings import SettingError

MIN_PRESSURE_KPA = 50.0
MAX_FILL_KPA = 1000.0


class SwitchHealthSettings(SitedHealthSettings):
    primary: bool = False
    """Up to 30 kV: in a primary substation, and not out in the distribution network."""
    often_operated: bool = False


class SwitchgearSettings(SignalSettings):
    rated_voltage_kv: float = Field(ge=0.1, le=1500)
    sf6: bool = True
    """False for a vacuum, oil or air breaker, which has neither gas nor seals to follow."""
    fill_pressure_kpa: float
    lockout_pressure_kpa: float
    pressure_compensated: bool = False
    """True for a density gauge, which gives the pressure at 20 °C."""
    permitted_leak_pct_per_year: float = Field(0.5, gt=0, le=100)
    compression_set_limit_pct: float = Field(80, gt=0, le=100)

    seal_life_years: float = Field(20, ge=0.01, le=1000)
    seal_shape: float = Field(switch_ageing.SEAL_SHAPE, ge=0.2, le=20)
    seal_reference_c: float = Field(switch_ageing.ROOM_C, ge=-20, le=120)
    seal_halving_k: float = Field(switch_ageing.HALVING_K, ge=3, le=100)
    seal_activation_energy_kj_mol: float | None = Field(None, ge=10, le=300)
    initial_seal_aged_h: float | None = Field(None, ge=0, le=1e8)

    insulation_life_years: float = Field(20, ge=0.01, le=1000)
    insulation_shape: float = Field(switch_ageing.INSULATION_SHAPE, ge=0.2, le=20)
    voltage_exponent: float = Field(switch_ageing.VOLTAGE_EXPONENT, ge=1, le=30)
    initial_insulation_aged_h: float | None = Field(None, ge=0, le=1e8)

    initial_aged_h: float = Field(0, ge=0, le=1e8)
    """For each part that has no figure of its own."""

    contacts: ContactSettings = ContactSettings()
    health: SwitchHealthSettings = SwitchHealthSettings()

    @model_validator(mode="before")
    @classmethod
    def _spare_pressures(cls, given: object) -> object:
        """Without gas no pressure is ever read, so any will do."""
        if isinstance(given, dict) and str(given.get("sf6")).lower() in ("false", "no", "0"):
            return {"fill_pressure_kpa": MAX_FILL_KPA, "lockout_pressure_kpa": 2 * MIN_PRESSURE_KPA} | given
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for key in ("fill_pressure_kpa", "lockout_pressure_kpa"):
            if not MIN_PRESSURE_KPA < getattr(self, key) <= MAX_FILL_KPA:
                raise SettingError(
                    key,
                    f"must be above {MIN_PRESSURE_KPA:g} and at most {MAX_FILL_KPA:g}. "
                    "It is absolute and in kPa: 1.5 bar on a gauge is 251.",
                )
        if self.lockout_pressure_kpa >= self.fill_pressure_kpa:
            raise SettingError("lockout_pressure_kpa", "must be below fill_pressure_kpa. Both are absolute, at 20 °C.")
        if self.seal_activation_energy_kj_mol and "seal_halving_k" in self.model_fields_set:
            raise SettingError("seal_halving_k", "has no effect beside seal_activation_energy_kj_mol. Keep one.")
        return self
