"""The health scores for InfluxDB. They are no rows of an asset's history, so the clock stamps them."""

import math
import time
from functools import partial

import msgspec

from agewatch.ledger.keeper import Ledger
from agewatch.outputs.influxdb.feed import Parcel
from agewatch.outputs.influxdb.lines import point
from agewatch.store.results import results_of
from agewatch_drivers.times import now_us

_LOOK_EVERY_S = 2.0
_SHARE_OF_TIME = 0.002
# Unchanged scores are repeated, so that a dashboard of the last hours is never empty.
_REPEAT_EVERY_S = 1200.0
_SCORED_MEMO = "health.influxdb"


class _Health(msgspec.Struct):
    score: float
    band: str
    failures_per_year: float
    driven_by: str
    doubted: bool
    as_of: str


class _Report(msgspec.Struct):
    health: _Health | None = None


_decode = msgspec.json.Decoder(_Report).decode


class HealthFeed:
    def __init__(self, ledger: Ledger) -> None:
        self._store, self._site = ledger.store, ledger.site
        self.rewind()

    def rewind(self) -> None:
        self._written: dict[str, _Health] = {}
        self._look_at = self._repeat_at = -math.inf

    def take(self) -> Parcel | None:
        if (started := time.monotonic()) < self._look_at:
            return None
        if started >= self._repeat_at:
            self._written = {}
        with self._store.reading():
            found = {
                result.asset: _decode(result.report).health
                for result in results_of(self._store, self._site.assets)
                if result.fingerprint == self._site.assets[result.asset].fingerprint
            }
        changed = {name: health for name, health in found.items() if health and health != self._written.get(name)}
        # Otherwise an asset that has lost its score would keep the last one for good.
        lost = {name for name in self._scored() if name in found and not found[name]}
        fields = {name: msgspec.structs.asdict(health) for name, health in changed.items()}
        fields |= {name: {"band": "none"} for name in lost}
        tags, time_us = {"site": self._site.daemon.site}, now_us()
        lines = [line for name in fields for line in point("health", tags | {"asset": name}, fields[name], time_us)]
        if lines:
            return Parcel(lines, partial(self._delivered, changed, lost))
        self._look_at = started + max(_LOOK_EVERY_S, (time.monotonic() - started) / _SHARE_OF_TIME)
        return None

    def _scored(self) -> set[str]:
        """Return the assets whose last point has a score."""
        return set((self._store.recall(_SCORED_MEMO) or b"").decode(errors="replace").splitlines())

    def _delivered(self, changed: dict[str, _Health], lost: set[str]) -> None:
        if (scored := self._scored() - lost | changed.keys()) != self._scored():
            with self._store.writing():
                self._store.remember(_SCORED_MEMO, "\n".join(scored).encode())
        if not self._written:
            self._repeat_at = time.monotonic() + _REPEAT_EVERY_S
        self._written = {name: one for name, one in (self._written | changed).items() if name not in lost}
