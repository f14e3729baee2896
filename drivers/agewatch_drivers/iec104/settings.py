"""The timers and windows of a link, as the site file gives them."""

from datetime import timedelta
from typing import Annotated, Self

from pydantic import Field, model_validator

from agewatch_drivers.iec104.link import Parameters
from agewatch_drivers.settings import Duration, SettingError, Settings

CommonAddress = Annotated[int, Field(ge=1, le=65534)]
Address = Annotated[int, Field(ge=1, le=0xFFFFFF)]

_USUAL = Parameters()


class LinkSettings(Settings):
    t1: Duration = timedelta(seconds=_USUAL.t1)
    t2: Duration = timedelta(seconds=_USUAL.t2)
    t3: Duration = timedelta(seconds=_USUAL.t3)
    k: int = Field(_USUAL.k, ge=1, le=1000)
    w: int = Field(_USUAL.w, ge=1, le=1000)

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if "t2" in self.model_fields_set and self.t2 >= self.t1:
            raise SettingError("t2", "must be shorter than t1, or the other end hangs up before we acknowledge.")
        if "w" in self.model_fields_set and self.w > self.k:
            raise SettingError("w", "must not be more than k. Two thirds of k is usual.")
        return self

    @property
    def parameters(self) -> Parameters:
        """A t2 or w that is left out shrinks to fit a small t1 or k."""
        t1, t2, t3 = (timer.total_seconds() for timer in (self.t1, self.t2, self.t3))
        return Parameters(t1=t1, t2=t2 if t2 < t1 else t1 * 2 / 3, t3=t3, k=self.k, w=min(self.w, self.k))
