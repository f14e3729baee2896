"""What a cable's fold carries from one batch of readings to the next."""

import msgspec

from agewatch.assets.account import Account
from agewatch.assets.cable import checks
from agewatch.assets.duty import Duty
from agewatch.assets.timeline import Held


class Tested(msgspec.Struct, frozen=True, array_like=True):
    """A condition reading, and the jacket's account at its time."""

    time_us: int
    value: float
    account: Account


class State(msgspec.Struct, frozen=True, array_like=True):
    held: Held = Held()
    first_us: int | None = None
    """The first temperature, where the accounts start."""
    last_us: int | None = None
    """The latest temperature."""
    accounts: dict[str, Account] = {}
    degree_h: float = 0.0
    """The integral of the temperature over the observed time."""
    tested: dict[str, Tested] = {}
    checked: checks.ChecksState = checks.ChecksState()
    initial_factors: dict[str, float] = {}
    """On each layer's `initial_aged_h`, where that was given for an earlier reference."""
    duties: dict[str, Duty] = {}
