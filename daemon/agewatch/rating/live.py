"""The standing ratings of every transformer: in the status, on MQTT and in InfluxDB."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Container, Iterable
from functools import partial
from typing import Any, NamedTuple

import msgspec

from agewatch.alarms.live import LiveAlarms
from agewatch.assets.display import Table, spell_words
from agewatch.assets.transformer.model import State, Transformer
from agewatch.extension import Extension, Host
from agewatch.ledger.keeper import Turn
from agewatch.ledger.replay import decode_progress, head
from agewatch.outputs.influxdb.feed import LINES_A_PARCEL, Parcel
from agewatch.outputs.influxdb.lines import point
from agewatch.outputs.mqtt import topic_level
from agewatch.rating.case import Case, NoRatingError, case_of, ratings, through_the_day
from agewatch.rating.settings import RatingSettings
from agewatch.site.model import Site
from agewatch.store.blocks import find_asset
from agewatch.store.database import Store
from agewatch.store.results import results_of
from agewatch_drivers.errors import suggest
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import now_us, to_iso

PERIODS_H = {"30min": 0.5, "2h": 2.0, "24h": 24.0}
STALE = "Its latest reading is older than max_gap."
NOT_COMPUTED = "Its latest readings cannot be computed."

_REFRESH_S = 60.0
# While there is no present rating, as when a backlog is coming in, the next is worth having sooner.
_RETRY_S = 3.0
_POLL_S = 1.0
# The page's queries share the thread, and must not wait for a whole fleet.
_A_POLL = 500
_QUEUED_LINES = 50_000
_LOADS = [f"load_{period}_pu" for period in PERIODS_H]
_NONE = dict.fromkeys([*_LOADS, *(f"limited_by_{period}" for period in PERIODS_H)])


class Standing(NamedTuple):
    """A transformer's ratings at one reading."""

    entry: dict[str, Any]
    as_of_us: int = 0
    good_until_us: float = math.inf

    def now(self, time_us: int) -> dict[str, Any]:
        return self.entry if time_us < self.good_until_us else self.entry | _NONE | {"problem": STALE, "notes": []}


class LiveRatings(Extension):
    settings_type = RatingSettings
    settings: RatingSettings

    def __init__(self, settings: RatingSettings, site: Site) -> None:
        super().__init__(settings, site)
        self.models = {name: model for name, model in site.assets.items() if isinstance(model, Transformer)}
        for name in settings.assets.keys() - self.models.keys():
            raise SettingError(f"assets.{name}", f"is not a transformer of this site. {suggest(name, self.models)}")
        self._standing: dict[str, Standing] = {}
        self._lines = deque[bytes](maxlen=_QUEUED_LINES)
        self._offered: list[bytes] = []

    def add_to_status(self, store: Store, status: dict[str, Any]) -> None:
        assets, found, time_us = status["assets"], dict(self._standing), now_us()
        wanted = [
            name
            for name in self.models
            if assets[name]["up_to_date"] and (name not in found or _behind(found[name], assets[name], time_us))
        ]
        found |= self.rate({n: head(store, find_asset(store, n), self.models[n]).state for n in wanted})
        for name in self.models:
            standing = found.get(name) or Standing(self._entry(name, None, "Its history is being computed."))
            if assets[name]["problem"] and not assets[name]["up_to_date"]:
                standing = Standing(self._entry(name, None, NOT_COMPUTED))
            assets[name]["ratings"] = standing.now(time_us)

    def tables(self, status: dict[str, Any]) -> list[Table]:
        rows = []
        for name in self.models.keys() & status["assets"].keys():
            entry = status["assets"][name]["ratings"]
            cells = [
                f"{spell_load(entry[load])}, {spell_words(entry[f'limited_by_{period}'])}"
                if not entry["problem"]
                else "–"
                for period, load in zip(PERIODS_H, _LOADS, strict=True)
            ]
            rows.append([name, entry["loading"], *cells, entry["problem"] or " ".join(entry["notes"])])
        header = ["Transformer", "Loading", "For 30 minutes", "For 2 hours", "For 24 hours", "Notes"]
        return [Table("Ratings, and what limits them", header, sorted(rows))] if rows else []

    def feed(self, runtime: Host) -> "LiveRatings":
        return self

    def take(self) -> Parcel | None:
        while self._lines and len(self._offered) < LINES_A_PARCEL:
            self._offered.append(self._lines.popleft())
        return Parcel(list(self._offered), self._offered.clear, restates=True) if self._offered else None

    def rewind(self) -> None:
        self._queue_points(dict(self._standing))

    async def run(self, runtime: Host) -> None:
        alarms = self.site.extensions["alarms"]
        assert isinstance(alarms, LiveAlarms)
        changed, not_before, expiring = set(self.models), dict.fromkeys(self.models, 0.0), dict[str, float]()
        next_expiry_us, rated_from = math.inf, dict[str, float]()

        def listen(turn: Turn) -> None:
            changed.update(filter(self.models.__contains__, [*turn.changed, *runtime.ledger.failed.copy()]))

        runtime.listeners.append(listen)
        try:
            while self.models:
                clock, time_us, news = time.monotonic(), now_us(), dict[str, Standing]()
                if time_us >= next_expiry_us:
                    news = {name: self._standing[name] for name, until_us in expiring.items() if until_us <= time_us}
                if due := [name for name in changed if not_before[name] <= clock or name in news][:_A_POLL]:
                    changed.difference_update(due)
                    news |= await runtime.read(partial(self.refresh, due, failed=runtime.ledger.failed.copy()))
                for name, standing in news.items():
                    entry = standing.now(time_us)
                    expiring[name] = math.inf if entry["problem"] else standing.good_until_us
                    if entry["problem"]:
                        rated_from.pop(name, None)
                        not_before[name] = clock + _RETRY_S * bool(entry["as_of"])
                    else:
                        # The first ratings follow each other closely, as other channels may still be on their way.
                        not_before[name] = clock + min(2 * (clock - rated_from.setdefault(name, clock)), _REFRESH_S)
                    if entry["as_of"]:
                        payload = {"site": self.site.daemon.site, "asset": name, **entry}
                        alarms.topics.put(f"ratings/{topic_level(name)}", msgspec.json.encode(payload))
                if news:
                    next_expiry_us = min(expiring.values())
                await asyncio.sleep(_POLL_S)
        finally:
            runtime.listeners.remove(listen)

    def refresh(self, names: Iterable[str], store: Store, failed: Container[str] = ()) -> dict[str, Standing]:
        with store.reading():
            states = {
                result.asset: decode_progress(model, result.head).state
                for result in results_of(store, names)
                if result.fingerprint == (model := self.models[result.asset]).fingerprint
            }
        found = self.rate({name: state for name, state in states.items() if name not in failed})
        for name in filter(failed.__contains__, states):
            found[name] = Standing(self._entry(name, states[name].held.time_us, NOT_COMPUTED))
        self._standing.update(found)
        self._queue_points(found)
        return found

    def rate(self, states: dict[str, State]) -> dict[str, Standing]:
        found, cases = {}, dict[str, Case]()
        for name, state in states.items():
            model, as_of_us = self.models[name], state.held.time_us
            try:
                cases[name] = case = case_of(model, state, self.settings.terms(name))
            except NoRatingError as error:
                found[name] = Standing(self._entry(name, as_of_us, str(error)))
            else:
                assert as_of_us is not None
                entry = self._entry(name, as_of_us, None) | {"notes": case.notes}
                found[name] = Standing(entry, as_of_us, as_of_us + model.settings.max_gap_us)
        for period, hours in PERIODS_H.items():
            coming = [through_the_day(case, states[name], hours) for name, case in cases.items()]
            for name, rating in zip(cases, ratings(coming, hours), strict=True):
                found[name].entry.update(
                    {f"load_{period}_pu": rating.load_pu, f"limited_by_{period}": rating.limited_by}
                )
        return found

    def _entry(self, name: str, as_of_us: int | None, problem: str | None) -> dict[str, Any]:
        as_of, loading = None if as_of_us is None else to_iso(as_of_us), self.settings.terms(name).loading
        return _NONE | {"as_of": as_of, "loading": loading, "problem": problem, "notes": []}

    def _queue_points(self, found: dict[str, Standing]) -> None:
        for name, standing in found.items() if self.site.influxdb else ():
            tags = {"site": self.site.daemon.site, "asset": name}
            self._lines += point("rating", tags, {key: standing.entry[key] for key in _LOADS}, standing.as_of_us)


def spell_load(load_pu: float) -> str:
    """Round down, as a load that is rounded up may not be carried."""
    return f"{math.floor(load_pu * 100 + 1e-6) / 100:.2f} pu"


def _behind(standing: Standing, report: dict[str, Any], time_us: int) -> bool:
    """Return whether a refusal rests on readings that newer ones have followed."""
    return bool(standing.now(time_us)["problem"]) and standing.entry["as_of"] != report["as_of"]
