"""The faults that a transformer has fed: their number, ΣI²t and duty. None of this is load, or heats the model."""

from collections.abc import Mapping, Sequence

import msgspec
from pydantic import Field

from agewatch.assets.display import Figure, Table
from agewatch.assets.model import Limits, Report
from agewatch.assets.operations.aspect import COUNTER_LIMITS, Counting, CountingAspect, phase_table, share_rule
from agewatch.assets.operations.events import PHASES, Log, by_phase, phase_channels
from agewatch.assets.operations.settings import EventSettings
from agewatch.assets.rule import Rule
from agewatch.assets.settings import Positive
from agewatch.physics import through_fault
from agewatch_drivers.times import SECOND_US

CURRENTS = phase_channels("fault_current", "ka")
DURATION = "fault_duration_s"

# The current may be sent as the fault begins, and the duration once it has ended.
_LONGEST_S = 60
_RULES = (
    share_rule("through_faults", "Through-fault duty is at least {:.0f} %", "through_faults", "duty_at_least_pct", 80),
)


class ThroughFaultSettings(EventSettings):
    impedance_pct: float | None = Field(None, ge=1, le=50)
    base_current_a: Positive | None = None
    """On which the impedance is given, and on the side where faults are measured. By default, the rated current."""
    initial_duty_pct: float = Field(0, ge=0, le=1e4)


class State(Counting, frozen=True):
    faults: Log = Log()
    """Its sums are the number of faults, how many lack a current or a duration, and each phase's I²t and duty."""
    earlier_faults: int = 0
    """Before the latest overhaul."""


class ThroughFaults(CountingAspect[State]):
    name = "through_faults"
    state_type = State
    counter_channel = "fault_count"
    charted = "faults", "duty_at_least_pct"
    figures = (
        Figure("faults", "Through-faults", spell=",.0f"),
        Figure("unmeasured_faults", "Faults of unknown current or duration", spell=",.0f"),
        Figure("i2t_sum_ka2s", "ΣI²t of the worst phase", "kA²s", ",.2f"),
        Figure("duty_pct", "Through-fault duty", "%"),
        Figure("duty_at_least_pct", "Through-fault duty, at least", "%"),
    )
    settings: ThroughFaultSettings

    def __init__(self, settings: ThroughFaultSettings, rated_current_a: float | None) -> None:
        self.settings = settings
        self._base_ka = (settings.base_current_a or rated_current_a or 0) / 1000
        self._impedance_pu = (settings.impedance_pct or 0) / 100 if self._base_ka else 0

    def default_limits(self) -> Mapping[str, Limits]:
        # Twice the current of a bolted fault leaves room for an asymmetric peak, and keeps out amperes sent as kA.
        most_ka = 2 * self._base_ka / self._impedance_pu if self._impedance_pu else 200
        currents = dict.fromkeys(CURRENTS, Limits(0, most_ka))
        return currents | {DURATION: Limits(0, _LONGEST_S), self.counter_channel: COUNTER_LIMITS}

    def alarm_rules(self) -> Sequence[Rule]:
        return _RULES

    def step(self, state: State, time_us: int, values: Mapping[str, float]) -> tuple[State, int]:
        if told := {channel: value for channel, value in values.items() if channel != self.counter_channel}:
            faults = state.faults.after(time_us, told, self._amounts, _LONGEST_S * SECOND_US, self.settings.polled)
            state = msgspec.structs.replace(state, faults=faults)
        return state, state.faults.count

    def _amounts(self, values: Mapping[str, float]) -> list[float]:
        if not any(values.values()):
            return []
        currents, duration_s = by_phase(values, CURRENTS), values.get(DURATION, 0)
        i2t = [ka**2 * duration_s for ka in currents]
        duties = [
            through_fault.duty(ka / self._base_ka, duration_s, self._impedance_pu) if self._impedance_pu else 0
            for ka in currents
        ]
        return [1, 0 if any(i2t) else 1, *i2t, *duties]

    def overhauled(self, state: State) -> State:
        earlier = state.earlier_faults + state.tally.told + state.tally.untold
        return msgspec.structs.replace(state, faults=state.faults.overhauled(), earlier_faults=earlier)

    def results(self, state: State) -> dict[str, float | None]:
        tally, sums = state.tally, state.faults.sums or (0.0,) * 8
        incomplete, i2t, shares = sums[1], sums[2:5], sums[5:]
        preset = 0 if state.overhauled_us else self.settings.initial_duty_pct
        duties = {f"duty_{phase}_pct": preset + 100 * share for phase, share in zip(PHASES, shares, strict=True)}
        duties["duty_at_least_pct"] = max(duties.values())
        return {
            "faults": tally.told + tally.untold,
            "unmeasured_faults": round(incomplete) + tally.untold,
            "i2t_sum_ka2s": max(i2t),
            **(duties if self._impedance_pu else dict.fromkeys(duties)),
        }

    def completed(self, state: State, report: Report) -> Report:
        report["notes"] += state.faults.notes(self.settings.polled, "through_faults")
        if self._impedance_pu:
            report["notes"].append("Through-fault duty is an index for deciding when to test, and not a life.")
        else:
            missing = "impedance_pct" if self._base_ka else "impedance_pct and base_current_a"
            report["notes"].append(f"Through-fault duty is not known without through_faults.{missing}.")
        return report | {
            "duty_pct": None if report["unmeasured_faults"] else report["duty_at_least_pct"],
            "earlier_faults": state.earlier_faults,
        }

    def tables(self, status: Report) -> list[Table]:
        return phase_table("Through-fault duty, at least", status[self.name], "duty")

    def urgency(self, status: Report) -> float:
        """The whole duty calls for tests, as gas status 2 does, and so counts as 60 % of a life."""
        return 0.6 * min(float(status[self.name]["duty_at_least_pct"] or 0) / 100, 1)
