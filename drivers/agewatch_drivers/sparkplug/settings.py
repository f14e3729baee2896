"""A `[[sources.devices]]` table of a Sparkplug source."""

from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from agewatch_drivers.mapping.points import Mapped, Point


def _check_id(name: str) -> str:
    if not name or not name.isprintable() or set(name) & set("+/#") or len(name) > 250:
        raise ValueError("must be one level of a topic, without /, + or #.")
    return name


Id = Annotated[str, AfterValidator(_check_id)]


class MetricPoint(Point):
    metric: str


class Device(Mapped):
    group: Id
    node: Id
    device: Id | None = None
    """None for the node's own metrics."""
    map: list[MetricPoint] = []

    @model_validator(mode="after")
    def _check_device(self) -> Self:
        self.check_map()
        return self
