"""A tap changer's operations: since its overhaul, and a day."""

from collections.abc import Mapping, Sequence

import msgspec
from pydantic import Field

from agewatch.assets.display import Figure
from agewatch.assets.logbook import EventType
from agewatch.assets.model import UNTIL_CHANGED_US, Limits, Report
from agewatch.assets.operations.aspect import COUNTER_LIMITS, Counting, CountingAspect, against_interval, share_rule
from agewatch.assets.operations.settings import IntervalSettings
from agewatch.assets.rule import Rule
from agewatch_drivers.times import DAY_US

POSITION = "tap_position"
POSITION_LIMITS = Limits(-40, 40)
EVENTS = {"tap-overhaul": EventType("The tap changer was overhauled: its operations start again.")}

# A position further than this from both its neighbours is a wild reading.
_WILD_STEPS = 3
_RULES = (
    share_rule("tap_overhaul", "{:.0f} % of the tap changer's interval is used", "taps", "interval_used_pct", 90),
)


class TapSettings(IntervalSettings):
    max_per_day: float = Field(500, gt=0, le=1e6)


class State(Counting, frozen=True):
    positions: tuple[int, ...] = ()
    """The last two readings, the latest last."""
    steps: int = 0
    """Σ|change of position| over all time."""
    steps_at_overhaul: int = 0


class Taps(CountingAspect[State]):
    name = "taps"
    state_type = State
    counter_channel = "tap_count"
    charted = "operations", "interval_used_pct"
    overhauls = ("overhaul", *EVENTS)
    figures = (
        Figure("position", "Tap position", spell=".0f"),
        Figure("operations", "Tap operations", spell=",.0f"),
        Figure("interval_used_pct", "Tap changer's overhaul interval used", "%"),
        Figure("per_day", "Taps a day"),
    )
    settings: TapSettings

    def __init__(self, settings: TapSettings) -> None:
        self.settings = settings

    def default_limits(self) -> Mapping[str, Limits]:
        return {POSITION: POSITION_LIMITS, self.counter_channel: COUNTER_LIMITS}

    def default_holds_us(self) -> Mapping[str, int]:
        return {POSITION: UNTIL_CHANGED_US}

    def alarm_rules(self) -> Sequence[Rule]:
        return _RULES

    def step(self, state: State, time_us: int, values: Mapping[str, float]) -> tuple[State, int]:
        if POSITION in values:
            position, positions, steps = round(values[POSITION]), state.positions, state.steps
            if positions and _is_wild(positions[0], positions[-1], position):
                positions, steps = positions[:1], steps - abs(positions[-1] - positions[0])
            steps += abs(position - positions[-1]) if positions else 0
            state = msgspec.structs.replace(state, positions=(*positions[-1:], position), steps=steps)
        return state, max(state.steps - state.steps_at_overhaul, 0)

    def overhauled(self, state: State) -> State:
        return msgspec.structs.replace(state, steps_at_overhaul=state.steps)

    def results(self, state: State) -> dict[str, float | None]:
        # Between its first and its latest reading, the counter takes the place of the positions.
        operations = state.tally.told + state.tally.counter_excess
        return against_interval(operations, state, self.settings) | {"per_day": _per_day(state)}

    def completed(self, state: State, report: Report) -> Report:
        tally = state.tally
        if tally.counter is None:
            report["notes"].append("Tap operations are counted from changes of position, so there may have been more.")
        elif tally.counter_excess < -2 * _WILD_STEPS:
            extra = -tally.counter_excess
            report["notes"].append(
                f"The position shows {extra:,} more steps than tap_count, which is used. Check both."
            )
        if report["since"] and not state.overhauled_us and self.settings.initial_operations is None:
            report["notes"].append(
                f"Tap operations before {report['since'][:10]} are left out: set taps.initial_operations."
            )
        return report | {
            "position": state.positions[-1] if state.positions else None,
            "counted_by": "counter" if tally.counter else "position",
        }


def _is_wild(before: int, position: int, after: int) -> bool:
    return abs(after - before) <= 1 and abs(position - before) > _WILD_STEPS


def _per_day(state: State) -> float | None:
    """Return the mean over all readings, overhauls or not. It takes a day of them."""
    count = state.tally.counter
    if count and (span_us := count.latest.time_us - count.first_us) >= DAY_US:
        return count.latest.total * DAY_US / span_us
    if state.positions and (span_us := state.last_us - (state.first_us or 0)) >= DAY_US:
        return state.steps * DAY_US / span_us
    return None
