"""A transformer's nameplate."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from agewatch.assets.health_settings import SitedHealthSettings
from agewatch.assets.settings import Positive, SignalSettings
from agewatch.assets.transformer.design import TapLosses, ThermostatSettings, Windings, WindingSettings
from agewatch.assets.transformer.moisture.settings import MoistureSettings
from agewatch.assets.transformer.taps import TapSettings
from agewatch.assets.transformer.through_faults import ThroughFaultSettings
from agewatch.physics import heat_run, losses, thermal
from agewatch.physics.paper import NORMAL_LIFE_H
from agewatch_drivers.errors import suggest
from agewatch_drivers.settings import SettingError, Settings, any_case

_CLASSES = {name: name for name in thermal.IEC} | {"OFAF": "OF", "OFWF": "OF", "ODAF": "OD", "ODWF": "OD"}
_NAMEPLATE = ("top_oil_rise_k", "hot_spot_gradient_k", "loss_ratio")


def _cooling_class(spelled: str) -> str:
    for name, cooling in _CLASSES.items():
        if name.casefold() == " ".join(spelled.casefold().split()):
            return cooling
    raise ValueError(f"cannot be {spelled!r}. {suggest(spelled, _CLASSES)}")


Cooling = Annotated[str, AfterValidator(_cooling_class)]
Size = Literal["distribution", "medium", "large"]


class Stage(Settings):
    """The values that can differ between cooling stages."""

    cooling: Cooling | None = None
    rated_current_a: Positive | None = None
    rated_mva: Positive | None = None
    top_oil_rise_k: float | None = Field(None, gt=0, le=120)
    hot_spot_gradient_k: float | None = Field(None, gt=0, le=100)
    loss_ratio: Positive | None = None
    oil_exponent: float | None = Field(None, gt=0, le=2)
    winding_exponent: float | None = Field(None, gt=0, le=3)
    k11: float | None = Field(None, ge=0.01, le=10)
    k21: float | None = Field(None, ge=0.01, le=10)
    k22: float | None = Field(None, ge=0.01, le=10)
    tau_oil_min: float | None = Field(None, ge=0.01, le=10_000)
    tau_winding_min: float | None = Field(None, ge=0.01, le=1000)

    def given(self) -> dict[str, float]:
        """Return the thermal constants that the table sets."""
        return {key: value for key in thermal.Constants._fields if (value := getattr(self, key, None)) is not None}


class HeatRun(Settings):
    """A temperature-rise test, from which the hot-spot gradient follows."""

    cold_resistance_ohm: Positive
    cold_c: float
    hot_resistance_ohm: Positive
    top_oil_c: float
    radiator_top_c: float
    radiator_bottom_c: float
    test_current_a: Positive
    hot_spot_factor: float | None = Field(None, ge=1, le=2.5)


class TransformerHealthSettings(SitedHealthSettings):
    peak_load_pct: float | None = Field(None, gt=0, le=250)
    """In place of the one that the readings show."""


class TransformerSettings(Stage, SignalSettings):
    standard: Annotated[Literal["iec", "ieee"], any_case()] = "iec"
    cooling: Cooling = "ONAN"
    paper: Annotated[Literal["upgraded", "kraft"], any_case()] = "upgraded"
    default_ambient_c: float = Field(20, ge=-70, le=70)
    normal_life_h: Positive = NORMAL_LIFE_H
    initial_aged_h: float = Field(0, ge=0)
    sealed: bool | None = None
    """Whether the oil is kept from the air. By default, the ratio of oxygen to nitrogen in it tells."""
    stages: dict[int, Stage] = {}
    heat_run: HeatRun | None = None
    hot_spot_curve: list[tuple[float, float]] | None = None
    windings: Windings | None = None
    tap_losses: TapLosses | None = None
    thermostat: ThermostatSettings | None = None
    moisture: MoistureSettings | None = None
    rated_voltage_kv: float | None = Field(None, ge=0.1, le=1500)
    """Of the highest winding. It chooses the health score's curve."""
    health: TransformerHealthSettings = TransformerHealthSettings()
    taps: TapSettings = TapSettings()
    through_faults: ThroughFaultSettings = ThroughFaultSettings()
    size: Annotated[Size | None, any_case()] = Field(None, exclude=True)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.heat_run:
            if self.hot_spot_gradient_k is not None:
                raise SettingError("heat_run", "gives the gradient, and so does hot_spot_gradient_k. Keep one.")
            if self.rated_current_a is None:
                raise SettingError("rated_current_a", "is missing; heat_run needs it.")
            if not 0 < (gradient := self.given()["hot_spot_gradient_k"]) <= 100:
                raise SettingError("heat_run", f"gives a hot-spot gradient of {gradient:.1f} K. Check its values.")
        if curve := self.hot_spot_curve:
            if any(b[0] <= a[0] or b[1] < a[1] for a, b in pairwise(curve)) or len(curve) < 2:
                raise SettingError("hot_spot_curve", "needs two or more [load_pu, hot_spot_c] pairs, both rising.")
            if curve[0][0] < 0 or curve[-1][0] > 3 or curve[0][1] < -70 or curve[-1][1] > 250:
                raise SettingError("hot_spot_curve", "takes loads in per unit (1 is rated) and temperatures in °C.")
        for number, stage in self.stages.items():
            for key in ("rated_current_a", "rated_mva"):
                if getattr(stage, key) and not getattr(self, key):
                    raise SettingError(key, f"is missing; stages.{number}.{key} needs it.")
        if self.standard == "ieee":
            tables: list[Stage] = [self, *self.stages.values()]
            for stage in tables:
                if keys := sorted(stage.given().keys() & {"k11", "k21", "k22"}):
                    raise SettingError(keys[0], 'belongs to the IEC model. Remove it, or set standard = "iec".')
        return self

    @model_validator(mode="after")
    def _check_design(self) -> Self:
        for key in ("windings", "tap_losses", "thermostat"):
            if self.hot_spot_curve and getattr(self, key):
                raise SettingError(key, "needs the thermal model, whose place hot_spot_curve takes. Keep one.")
        if windings := self.windings:
            if self.rated_mva is None:
                raise SettingError("rated_mva", "is missing; windings needs it, as the rating of hv.")
            if not self.rated_mva >= windings.mv.rated_mva >= windings.lv.rated_mva:
                raise SettingError("windings", "go by rating: hv's rated_mva must be the largest, and lv's the least.")
            if self.loss_ratio is not None:
                raise SettingError("loss_ratio", "follows from the losses in windings. Remove it.")
            if self.tap_losses and abs(self.principal_loss_kw() / windings.hv_mv_loss_kw - 1) > 0.05:
                raise SettingError("tap_losses.load_loss_kw", "must meet windings.hv_mv_loss_kw at the principal tap.")
        if self.thermostat and len(unlisted := [n for n in self.thermostat.numbers if n not in self.stages]) > 1:
            raise SettingError(
                f"stages.{unlisted[0]}",
                f"is missing, so the thermostat's stages {unlisted[0]} and {unlisted[1]} would cool alike. Give its "
                "cooling and its rating.",
            )
        return self

    def ratings_mva(self) -> losses.Three:
        assert self.windings
        assert self.rated_mva
        return self.rated_mva, self.windings.mv.rated_mva, self.windings.lv.rated_mva

    def winding_losses_kw(self) -> list[float]:
        """Return the load loss of each of three windings at its rating. One that comes out negative counts as 0."""
        windings = self.windings
        assert windings
        pairs = windings.hv_mv_loss_kw, windings.hv_lv_loss_kw, windings.mv_lv_loss_kw
        return [max(loss, 0.0) for loss in losses.winding_losses(self.ratings_mva(), *pairs)]

    def principal_loss_kw(self) -> float:
        assert self.tap_losses
        return float(np.interp(self.tap_losses.principal, *np.array(self.tap_losses.load_loss_kw).T))

    def rated_load_loss_kw(self) -> float:
        """Return the load loss at which the top oil has its rated rise. It needs `windings` or `tap_losses`."""
        if not (windings := self.windings):
            return self.principal_loss_kw()
        total_kw = windings.total_loss_kw
        return total_kw - windings.no_load_loss_kw if total_kw else sum(self.winding_losses_kw())

    def of_winding(self, winding: WindingSettings) -> Self:
        """Return the settings with a further winding's constants. A stage changes them as much as it does hv's."""
        own = {key: value for key in ("hot_spot_gradient_k", "tau_winding_min") if (value := getattr(winding, key))}
        factors = {key: value / getattr(self.constants(), key) for key, value in own.items()}
        stages = {
            number: stage.model_copy(
                update={key: factor * getattr(self.constants(stage), key) for key, factor in factors.items()}
            )
            for number, stage in self.stages.items()
        }
        return self.model_copy(update=own | {"heat_run": None, "stages": stages})

    def given(self) -> dict[str, float]:
        given = super().given()
        if self.windings:
            given["loss_ratio"] = self.rated_load_loss_kw() / self.windings.no_load_loss_kw
        if (run := self.heat_run) and self.rated_current_a:
            winding = heat_run.winding_c(run.hot_resistance_ohm, run.cold_resistance_ohm, run.cold_c)
            oil = heat_run.mean_oil_c(run.top_oil_c, run.radiator_top_c, run.radiator_bottom_c)
            factor = run.hot_spot_factor or (1.1 if self.cooling.startswith("distribution") else 1.3)
            test_load = run.test_current_a / self.rated_current_a
            given["hot_spot_gradient_k"] = heat_run.hot_spot_gradient_k(winding - oil, test_load, factor)
        return given

    def constants(self, stage: Stage | None = None) -> thermal.Constants:
        """Return the thermal constants of the main nameplate, or of a stage.

        A stage takes what it leaves out from the main nameplate. If it has another cooling class, it takes only the
        rises and the loss ratio from there, and the exponents and time constants from its class.
        """
        cooling = (stage and stage.cooling) or self.cooling
        given = {key: value for key, value in self.given().items() if cooling == self.cooling or key in _NAMEPLATE}
        defaults = (thermal.IEC if self.standard == "iec" else thermal.IEEE)[cooling]
        return thermal.Constants._make((defaults._asdict() | given | (stage.given() if stage else {})).values())

    def rating_pu(self, stage: Stage) -> float:
        """Return a stage's rating as a share of the main one."""
        if stage.rated_current_a and self.rated_current_a:
            return stage.rated_current_a / self.rated_current_a
        return stage.rated_mva / self.rated_mva if stage.rated_mva and self.rated_mva else 1.0

    @property
    def has_thermal_model(self) -> bool:
        """Whether the top oil can be modelled. Beside a measured curve, typical values would be a guess."""
        return not self.hot_spot_curve or self.top_oil_rise_k is not None

    def size_class(self) -> Size:
        """Return the size that loading limits go by. Where nothing tells it, large has the strictest."""
        if self.size:
            return self.size
        if self.rated_mva:
            return "distribution" if self.rated_mva <= 2.5 else "medium" if self.rated_mva <= 100 else "large"
        return "distribution" if self.cooling.startswith("distribution") else "large"

    def given_aged_h(self) -> float | None:
        """Return `initial_aged_h` if the site file has it, even as 0."""
        return self.initial_aged_h if "initial_aged_h" in self.model_fields_set else None

    def assumed(self) -> list[str]:
        """Return the nameplate values that typical ones stand in for."""
        return [key for key in _NAMEPLATE if key not in self.given()]
