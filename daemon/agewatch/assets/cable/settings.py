"""A cable's materials, its service before monitoring began, and the curves of its condition tests."""

from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from agewatch.assets.health_settings import HealthSettings
from agewatch.assets.settings import ServiceDate, SignalSettings
from agewatch.physics import cable
from agewatch.physics.arrhenius import KJ_MOL_AN_EV, acceleration
from agewatch_drivers.settings import SettingError, Settings, any_case

TEMPERATURE = "temperature_c"
MATERIALS = {"neoprene": cable.NEOPRENE}
# Wide enough for any polymer, and narrow enough to catch a value in the other unit, or in J/mol.
ENERGY_KJ_MOL = 10, 400
ENERGY_EV = 0.1, 4


class Layer(Settings):
    """The jacket, in the cable's own table, or the insulation."""

    material: Annotated[Literal["neoprene"], any_case()] | None = None
    activation_energy_kj_mol: float | None = Field(None, ge=ENERGY_KJ_MOL[0], le=ENERGY_KJ_MOL[1])
    activation_energy_ev: float | None = Field(None, ge=ENERGY_EV[0], le=ENERGY_EV[1])
    reference_c: float | None = Field(None, ge=-50, le=250)
    life_years: float | None = Field(None, ge=1e-4, le=1e6)
    initial_aged_h: float | None = Field(None, ge=0, le=1e12)

    @model_validator(mode="after")
    def _check_material(self) -> Self:
        if self.activation_energy_kj_mol and self.activation_energy_ev:
            raise SettingError("activation_energy_ev", "is given, and so is activation_energy_kj_mol. Keep one.")
        self.constants()
        return self

    def constants(self) -> cable.Material:
        """Return the layer's constants. A named material's life is carried over to another `reference_c`."""
        energy = self.activation_energy_kj_mol or (self.activation_energy_ev or 0) * KJ_MOL_AN_EV
        if self.material:
            named = MATERIALS[self.material]
            energy = energy or named.energy_kj_mol
            reference_c = named.reference_c if self.reference_c is None else self.reference_c
            life_years = named.life_years * float(acceleration(named.reference_c, reference_c, energy))
            return cable.Material(energy, reference_c, self.life_years or life_years)
        if energy and self.reference_c is not None and self.life_years:
            return cable.Material(energy, self.reference_c, self.life_years)
        missing = "life_years" if self.reference_c is not None else "reference_c"
        raise SettingError(
            missing if energy else "activation_energy_kj_mol",
            "is missing. Give activation_energy_kj_mol (or activation_energy_ev), reference_c and the life_years at "
            'that temperature, or material = "neoprene".',
        )


class CableHealthSettings(HealthSettings):
    """Only power cables of 33 to 132 kV have a curve, so the score must be asked for."""

    rated_voltage_kv: float = Field(ge=30, le=145)
    length_km: float = Field(gt=0, le=1000)
    type: Literal["solid", "oil", "gas"] = "solid"
    peak_load_pct: float | None = Field(None, ge=0, le=300)
    voltage_pct: float = Field(100, gt=0, le=150)


class CableSettings(Layer, SignalSettings):
    health: CableHealthSettings | None = None
    insulation: Layer | None = None
    years_in_service: float | None = Field(None, ge=0, le=150)
    in_service_since: ServiceDate | None = None
    default_ambient_c: float = Field(20, ge=-70, le=250)
    """The temperature without current. Only the forecast under load growth uses it."""
    elongation_curve: list[tuple[float, float]] | None = None
    elongation_limit_pct: float = Field(50, ge=0, le=2000)
    indenter_curve: list[tuple[float, float]] | None = None
    indenter_from_years: float | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        starts = [k for k in ("initial_aged_h", "years_in_service", "in_service_since") if getattr(self, k) is not None]
        if len(starts) > 1:
            raise SettingError(starts[1], f"gives the starting age, and so does {starts[0]}. Keep one.")
        for key, curve in (("elongation_curve", self.elongation_curve), ("indenter_curve", self.indenter_curve)):
            if curve is not None and (len(curve) < 2 or curve[0][0] < 0 or not _rising([age for age, _ in curve])):
                raise SettingError(key, "needs two or more [equivalent years, value] pairs, by rising years from 0 up.")
        if self.elongation_curve and not _rising([-value for _, value in self.elongation_curve]):
            raise SettingError("elongation_curve", "must fall with age, or a reading would fit more than one age.")
        if (curve_part := self.telling_indenter_curve()) and not _rising([value for _, value in curve_part]):
            raise SettingError(
                "indenter_curve",
                f"must go on beyond {self.indenter_blind_years():.3g} years and rise from there. If it starts to rise "
                "at another age, set indenter_from_years.",
            )
        return self

    def service_began(self) -> datetime | None:
        """Return the date from which earlier service is estimated. The other settings go before `commissioned`."""
        if self.initial_aged_h is not None or self.years_in_service is not None:
            return None
        return self.in_service_since or self.commissioned

    def layers(self) -> dict[str, Layer]:
        return {"jacket": self} | ({"insulation": self.insulation} if self.insulation else {})

    def indenter_blind_years(self) -> float:
        """Return the jacket's equivalent age, at its own `reference_c`, below which an indenter tells nothing."""
        if self.indenter_from_years is not None:
            return self.indenter_from_years
        energy, reference_c, _ = self.constants()
        return cable.INDENTER_BLIND_YEARS * float(acceleration(cable.INDENTER_BLIND_AT_C, reference_c, energy))

    def telling_indenter_curve(self) -> cable.Curve | None:
        return self.indenter_curve and cable.curve_from(self.indenter_curve, self.indenter_blind_years())


def _rising(numbers: list[float]) -> bool:
    return len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
