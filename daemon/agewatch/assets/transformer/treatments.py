"""Treatment of the oil, which removes gas, water and furan, and so parts the results before it from those after."""

from agewatch.assets.logbook import Logbook

OIL_TREATMENT = "oil-treatment"


def last_treatment_us(logbook: Logbook, time_us: int) -> int:
    """Return the latest up to a time, or 0."""
    return max((e.time_us for e in logbook.events if e.name == OIL_TREATMENT and e.time_us <= time_us), default=0)
