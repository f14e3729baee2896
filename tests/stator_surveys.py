"""Surveys as the stator's tests and its study feed them to the model."""

from collections import defaultdict

from agewatch_simulators.stator import YEAR_US
from tests.harness import T0, fold

STATOR = 'kind = "stator"\nbars = 42\ngroups = { collector = ["top", "out", "in"] }\n'
FIRST_US = T0 - 12 * YEAR_US


def folded(model, samples):
    """Return the report and the rows."""
    channels = defaultdict(lambda: ([], []))
    for time_us, values in sorted(samples, key=lambda sample: sample.time_us):
        for channel, value in values.items():
            channels[channel][0].append(time_us)
            channels[channel][1].append(value)
    return fold(model, **channels)


def report_of(model, samples):
    return folded(model, samples)[0]
