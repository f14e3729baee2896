"""The tables of a transformer's settings for further windings, load loss by tap and a thermostat."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from agewatch.assets.settings import Positive
from agewatch_drivers.settings import SettingError, Settings, any_case

_LEAST_HYSTERESIS_K = 1


class WindingSettings(Settings):
    rated_mva: Positive
    rated_current_a: Positive | None = None
    hot_spot_gradient_k: float = Field(gt=0, le=100)
    tau_winding_min: float | None = Field(None, ge=0.01, le=1000)
    default_load_pu: float | None = Field(None, ge=0, le=2)
    """Its load while that is not measured and another winding's is. By default it is estimated from theirs."""


class Windings(Settings):
    """The second and third winding. The main nameplate is the first's, hv."""

    mv: WindingSettings
    lv: WindingSettings
    no_load_loss_kw: Positive
    hv_mv_loss_kw: Positive
    hv_lv_loss_kw: Positive
    mv_lv_loss_kw: Positive
    """Each pair's load loss is at the rating of its smaller winding."""
    total_loss_kw: Positive | None = None
    """The loss at which the top-oil rise was measured. By default, that of all three at their ratings."""

    @model_validator(mode="after")
    def _check_total(self) -> Self:
        if self.total_loss_kw is not None and self.total_loss_kw <= self.no_load_loss_kw:
            raise SettingError("total_loss_kw", "must be above no_load_loss_kw, which it includes.")
        return self


class TapLosses(Settings):
    principal: int
    """The position that the nameplate's other values are for."""
    load_loss_kw: list[tuple[int, Positive]]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        points = self.load_loss_kw
        if len(points) < 2 or any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
            raise SettingError("load_loss_kw", "needs two or more [tap_position, kW] pairs, with rising positions.")
        if not points[0][0] <= self.principal <= points[-1][0]:
            raise SettingError("principal", f"must lie within load_loss_kw, {points[0][0]} to {points[-1][0]}.")
        if max(kw for _, kw in points) > 3 * min(kw for _, kw in points):
            raise SettingError("load_loss_kw", "differs more than threefold between taps. Give every loss in kW.")
        return self


class Thresholds(Settings):
    on_c: float = Field(ge=-70, le=180)
    off_c: float = Field(ge=-70, le=180)

    @model_validator(mode="after")
    def _check_hysteresis(self) -> Self:
        if self.off_c > self.on_c - _LEAST_HYSTERESIS_K:
            raise SettingError("off_c", f"must be at least {_LEAST_HYSTERESIS_K} K below on_c.")
        return self


class ThermostatSettings(Settings):
    follows: Annotated[Literal["top_oil", "hot_spot"], any_case()] = "top_oil"
    stages: dict[int, Thresholds]
    """By the number of the stage that they switch. Below them all, stage 0 is in force."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.stages or min(self.stages) < 1:
            raise SettingError("stages", "needs stages from 1 up, as in stages.1 = { on_c = 65, off_c = 55 }.")
        for (before, lower), (number, higher) in pairwise(sorted(self.stages.items())):
            if higher.on_c <= lower.on_c or higher.off_c < lower.off_c:
                raise SettingError(f"stages.{number}", f"must come on above stage {before}, and not go off below it.")
        return self

    @property
    def numbers(self) -> list[int]:
        """The stage at each level of cooling."""
        return [0, *sorted(self.stages)]
