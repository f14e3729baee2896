"""Operations since an overhaul, from those that were told of singly and from a counter that sees the same ones."""

import msgspec

from agewatch.assets.operations.counter import Counter
from agewatch_drivers.times import SECOND_US

# A relay may send an event's record well after its counter has moved.
_RECORD_DELAY_US = 600 * SECOND_US
_SAME_MESSAGE_US = 5 * SECOND_US


class Tally(msgspec.Struct, frozen=True, array_like=True):
    told: int = 0
    """Operations that were told of singly."""
    told_before_counter: int = 0
    """The part of `told` up to the counter's first reading."""
    told_up_to_counter: int = 0
    """The part of `told` up to its latest reading."""
    counter: Counter | None = None
    total_at_overhaul: float = 0.0

    def at(self, time_us: int, told: int, counter: Counter | None) -> "Tally":
        is_before = counter is None or time_us <= counter.first_us + _SAME_MESSAGE_US
        is_covered = counter is None or time_us <= counter.latest.time_us + _RECORD_DELAY_US
        before = told if is_before else self.told_before_counter
        return Tally(told, before, told if is_covered else self.told_up_to_counter, counter, self.total_at_overhaul)

    def overhauled(self) -> "Tally":
        return Tally(counter=self.counter, total_at_overhaul=self.counter.latest.total if self.counter else 0.0)

    @property
    def counter_excess(self) -> int:
        """How many more the counter saw than were told of in the same time. It is negative if it saw fewer."""
        counted = max(round(self.counter.latest.total - self.total_at_overhaul), 0) if self.counter else 0
        return counted - (self.told_up_to_counter - self.told_before_counter)

    @property
    def untold(self) -> int:
        return max(self.counter_excess, 0)
