"""What a reader should know of one source's result. `part` is that source's key of the status."""

from collections.abc import Iterator, Mapping

from agewatch.assets.model import Report
from agewatch.assets.transformer.gas import monitor
from agewatch.assets.transformer.gas.laboratory import TRACE_C2H2_PPM
from agewatch.assets.transformer.gas.monitor import FEWEST_DAYS, SLOT_US, Trace
from agewatch.assets.transformer.gas.state import State
from agewatch.physics.fault_types import FAMILIES
from agewatch.physics.gas_norms import GASES, Norm
from agewatch_drivers.times import DAY_US, to_iso

NAMES = dict(
    zip(
        GASES,
        ("hydrogen", "methane", "ethane", "ethylene", "acetylene", "carbon monoxide", "carbon dioxide"),
        strict=True,
    )
)
_FELL = "so low levels may not mean a sound unit. If the oil was treated, enter oil-treatment in the logbook; otherwise"


def of_laboratory(part: Report, limits: Mapping[str, Norm]) -> Iterator[str]:
    ppm, previous = part["ppm"], part["previous_ppm"] or {}
    if part["rising"]:
        yield "A laboratory's rise in gas calls for a second sample within a month."
    if (family := FAMILIES.get(part["triangle1_of_rise"])) and family != part["family"]:
        yield f"The gas that is new since the sample before points to another fault, of the {family} family."
    if previous.get("c2h2", TRACE_C2H2_PPM) < ppm.get("c2h2", 0) <= TRACE_C2H2_PPM:
        yield f"Acetylene rose to {ppm['c2h2']:g} ppm, too near the limit of detection to count. Sample again soon."
    measured = [gas for gas in GASES if gas in ppm and gas in previous]
    if any(previous[gas] > max(limits[gas].status_3, 2 * ppm[gas]) for gas in measured):
        yield f"High gas fell by over half since the sample before, {_FELL} take another sample."


def of_monitor(part: Report, state: State) -> Iterator[str]:
    yield from part["problems"]
    traces = {NAMES[gas]: trace for gas, trace in state.traces.items() if gas in NAMES}
    for name, trace in traces.items():
        if trace.leap:
            yield f"The monitor's latest {name} leapt to {trace.leap / 10:g} ppm. It counts if the next reading agrees."
        if state.monitor_us - trace.slot * SLOT_US > FEWEST_DAYS * DAY_US:
            yield f"The monitor's {name} is that of {_date(trace.slot * SLOT_US)}: it has sent none since."
    if all(map(monitor.is_seldom_read, traces.values())):
        yield "The monitor's readings are weeks apart. If they are a laboratory's, undo their import and pass --lab."
    if not part["rates_ppm_per_year"]:
        yield f"The gas monitor's trend is not yet known: it takes {FEWEST_DAYS} days of readings."
    fell_us = max(trace.fell_day for trace in traces.values()) * DAY_US
    if fell_us and state.monitor_us - fell_us < 180 * DAY_US:
        yield f"Gas fell suddenly about {_date(fell_us)}, {_FELL} check the monitor."


def monitor_problems(traces: Mapping[str, Trace]) -> Iterator[str]:
    if frozen_us := monitor.frozen_us(traces.values()):
        yield f"The gas monitor has repeated the same values since {_date(frozen_us)}, and may be frozen."
    for gas, trace in traces.items():
        if gas in NAMES and monitor.is_dead(trace):
            yield f"The gas monitor has read 0 for {NAMES[gas]} since {_date(trace.recent[-1][0] * SLOT_US)}."


def _date(time_us: int) -> str:
    return to_iso(time_us)[:10]
