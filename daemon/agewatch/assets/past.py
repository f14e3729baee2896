"""The life that an asset used before its first reading: given, estimated from `commissioned`, or not known."""

from collections.abc import Sequence
from datetime import datetime

from agewatch.assets.account import Account, Running
from agewatch.assets.display import Figure
from agewatch.assets.duty import Duty
from agewatch.assets.settings import AssetSettings
from agewatch.physics import HOURS_A_YEAR, Floats
from agewatch_drivers.times import DAY_US, HOUR_US, to_iso, to_us

GIVEN, ESTIMATED, UNKNOWN = "given", "estimated", "unknown"
# Readings may begin during a unit's trials. A date that is later still is more likely a slip.
_TRIALS_US = 90 * DAY_US
NEW_DESPITE_DATE = "initial_aged_h = 0 says that it was new at the first reading. Remove that to go by commissioned."


class Past:
    def __init__(self, commissioned: datetime | None, given_h: float | None) -> None:
        self.since_us = None if commissioned is None else to_us(commissioned)
        self.given_h = given_h

    def basis(self, first_us: int | None) -> str:
        """Return the status's `age_basis`."""
        if self.given_h is not None:
            return UNKNOWN if self.is_new_despite_date(first_us) else GIVEN
        if self.since_us is None or (first_us is not None and self.since_us > first_us + _TRIALS_US):
            return UNKNOWN
        return ESTIMATED

    def is_new_despite_date(self, first_us: int | None) -> bool:
        """Return whether it is given as new at its first reading, although it was commissioned well before."""
        if self.given_h != 0 or self.since_us is None or first_us is None:
            return False
        return self.since_us < first_us - _TRIALS_US

    def service_h(self, first_us: int | None) -> float:
        """Return the time in service whose ageing has to be estimated."""
        if self.given_h is not None or self.since_us is None or first_us is None:
            return 0.0
        # A unit that is read from its first day has no past worth waiting for an estimate of.
        return (first_us - self.since_us) / HOUR_US if first_us - self.since_us > DAY_US else 0.0

    def along(self, duty: Duty, account: Running) -> Floats | float:
        """Return the aged hours as they were known at each instant; NaN while they cannot be estimated."""
        if service_h := self.service_h(duty.first_us):
            return service_h * duty.past_rate(account.observed_h, account.mean_rate)
        return self.given_h or 0.0

    def aged_h(self, duty: Duty, account: Account) -> float:
        if service_h := self.service_h(duty.first_us):
            return service_h * float(duty.past_rate(account.observed_h, account.mean_rate or 0.0))
        return self.given_h or 0.0

    def date_notes(self, first_us: int | None) -> list[str]:
        """Say why `commissioned` adds nothing, where that may surprise."""
        if self.since_us is None or first_us is None:
            return []
        if self.since_us > first_us + DAY_US:
            return [
                f"commissioned is {to_iso(self.since_us)[:10]}, after the first reading on {to_iso(first_us)[:10]}, "
                "so it adds no earlier ageing. Correct it, or set not_before if those readings are another unit's."
            ]
        return [NEW_DESPITE_DATE] if self.is_new_despite_date(first_us) else []

    def notes(self, first_us: int | None) -> list[str]:
        notes = self.date_notes(first_us)
        if self.basis(first_us) == UNKNOWN and self.given_h is None:
            notes.append("Life used counts only since monitoring began. Set commissioned or initial_aged_h.")
        elif (years := self.service_h(first_us) / HOURS_A_YEAR) >= 0.05:
            notes.append(
                f"The {years:.1f} years before the first reading are estimated at the duty of the first year observed, "
                "or of as much of it as there is, from a day on. So the life used rises and falls in that year."
            )
        return notes


def is_new_despite_date(settings: AssetSettings, first_us: int) -> bool:
    """As `Past.is_new_despite_date`, for any kind. Site files from an earlier `agewatch init` have that 0."""
    given_h = getattr(settings, "initial_aged_h", None) if "initial_aged_h" in settings.model_fields_set else None
    return Past(settings.commissioned, given_h).is_new_despite_date(first_us)


def since_monitoring(figures: Sequence[Figure]) -> tuple[Figure, ...]:
    """Return figures labelled for an asset whose earlier service is not known."""
    return tuple(
        figure._replace(label=figure.label.removesuffix(" in all") + " since monitoring began")
        if figure.key.endswith(("life_used_pct", "equivalent_age_years"))
        else figure
        for figure in figures
        if figure.key != "initial_aged_h"
    )
