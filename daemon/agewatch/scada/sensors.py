"""Which of an asset's sensors its latest result has had to do without.

The `silent` alarm says which sensors an asset has, and which are retired. Whether it is raised plays no part: it waits
for `max_gap` and its delay, and can be turned off, while the model does without a sensor from its first bad reading.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from agewatch.alarms.live import LiveAlarms
from agewatch.alarms.promises import Promise, promises
from agewatch.assets.model import UNTIL_CHANGED_US
from agewatch.assets.timeline import Held
from agewatch.ledger.folding import state_of
from agewatch.ledger.replay import AnyModel, Progress
from agewatch.site.model import AMBIENT, Site


class Sensors(NamedTuple):
    """Those of an asset itself, or of one aspect."""

    as_of_us: int
    good_until_us: float
    """When the first of the working sensors' values runs out."""
    working: frozenset[str] = frozenset()
    lost: frozenset[str] = frozenset()
    """Those that should be working, and are not."""


class Roster:
    def __init__(self, site: Site) -> None:
        alarms = site.extensions["alarms"]
        assert isinstance(alarms, LiveAlarms)
        self._site = site
        self._plans = alarms.plans
        self._promises = promises(site)

    def call(self, asset: str, progress: Progress, heard: Collection[tuple[str, str]]) -> dict[str | None, Sensors]:
        """Return the sensors by aspect, with the asset's own under None. Only parts with readings are listed.

        `heard` has the asset and channel of each sensor that a source has sent live.
        """
        model, found = self._site.assets[asset].at(progress.latest_us), {}
        owner = self._site.ambient_sources.get(asset, asset)
        retired = {*self._plans.ignored(asset), *({AMBIENT} & {*self._plans.ignored(owner)})}
        mapped = self._promises.get(asset, Promise()).channels
        for part, as_of_us, sensors, held in _parts(model, progress):
            ends_us = {
                channel: max(held.channels[channel][1:3])
                for channel in sensors
                if channel in held.channels and model.hold_us(channel) < UNTIL_CHANGED_US
            }
            if part:
                # The samples that follow a retired monitor stand alone.
                ends_us = {c: end_us for c, end_us in ends_us.items() if c not in retired or end_us > as_of_us}
            in_force = {channel for channel in ends_us if not math.isnan(held.value(channel))}
            until_us = min((ends_us[channel] for channel in in_force), default=0 if ends_us else math.inf)
            # An aspect's time stands still while its monitor is silent, but the asset's goes on.
            working = {channel for channel in in_force if ends_us[channel] > (progress.as_of_us or 0)}
            # An old import does not give a live asset a sensor. Without live ones, its files are all that tells.
            had = {channel for channel in ends_us if channel in mapped or (asset, channel) in heard} or set(ends_us)
            if owner != asset:
                had |= {AMBIENT} & ends_us.keys()
            found[part] = Sensors(as_of_us, until_us, frozenset(working), frozenset(had - working - retired))
        return found


def _parts(model: AnyModel, progress: Progress) -> Iterator[tuple[str | None, int, Collection[str], Held]]:
    if progress.as_of_us:
        yield None, progress.as_of_us, model.sensors, progress.state.held if model.sensors else Held()
    for aspect in model.aspects:
        if saved := progress.aspects.get(aspect.name):
            yield aspect.name, saved[0], aspect.sensors, state_of(aspect, progress).held if aspect.sensors else Held()
