"""The `[rating]` table."""

from typing import Annotated, Literal

from pydantic import Field

from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.physics.overload import LIMITS, Limits
from agewatch_drivers.settings import Settings, any_case

Loading = Literal["normal", "long-emergency", "short-emergency"]


class Terms(Settings):
    """What a rating is held to. A limit that is left out comes from the loading guide."""

    loading: Annotated[Loading, any_case()] = "normal"
    current_pu: float | None = Field(None, ge=0.1, le=2.5)
    hot_spot_c: float | None = Field(None, ge=40, le=220)
    top_oil_c: float | None = Field(None, ge=30, le=180)
    keep_excess: bool = False
    """Whether a measured temperature above the model's stays that far above it."""

    def limits(self, unit: TransformerSettings) -> Limits:
        guide = LIMITS[self.loading, unit.size_class()]
        return Limits._make(getattr(self, key) or limit for key, limit in guide._asdict().items())

    def under(self, other: "Terms") -> "Terms":
        """Return these terms with those that another sets. Another kind of loading brings its own limits."""
        given = {key: getattr(other, key) for key in other.model_fields_set}
        if given.get("loading", self.loading) != self.loading:
            given = dict.fromkeys(Limits._fields) | given
        return self.model_copy(update=given)


class RatingSettings(Terms):
    assets: dict[str, Terms] = {}

    def terms(self, asset: str) -> Terms:
        return self.under(self.assets[asset]) if asset in self.assets else self
