"""What the fold of dissolved gas knows after its latest reading."""

import msgspec

from agewatch.assets.timeline import Held
from agewatch.assets.transformer.gas.laboratory import Samples
from agewatch.assets.transformer.gas.monitor import Trace


class State(msgspec.Struct, frozen=True, array_like=True):
    held: Held = Held()
    samples: Samples = ()
    traces: dict[str, Trace] = {}
    """By gas."""
    monitor_us: int = 0
    """The time of the latest reading that went into the traces."""
    treated_us: int = 0
    untreated: Samples = ()
    """The last samples before the oil was treated."""
    recalibrated_us: int = 0

    def monitor_ppm(self) -> dict[str, float]:
        return {gas: trace.ppm for gas, trace in self.traces.items()}
