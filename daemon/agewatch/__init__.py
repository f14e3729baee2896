"""Running accounts of the life that power equipment has used. `assess` gives one from a table of readings."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agewatch.assessing.assessment import AssessError, Assessment, assess

__all__ = ["AssessError", "Assessment", "assess"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `agewatch.physics` needs nothing but NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'agewatch' has no attribute {name!r}")
    from agewatch.assessing import assessment

    return getattr(assessment, name)
