"""One block of readings through an asset's model: its screening, its eras and its aspects. Nothing here does I/O."""

import math
from collections import Counter
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from agewatch.assets.aspect import Aspect
from agewatch.assets.health import scored
from agewatch.assets.logbook import Event, Logbook
from agewatch.assets.model import Model, Report, Rows, joined_rows
from agewatch.assets.screening import LastGood, Screened, screen
from agewatch.assets.settings import SignalSettings
from agewatch.store.blocks import cut
from agewatch.store.codec import Block
from agewatch_drivers.readings import Series
from agewatch_drivers.times import to_iso

AnyModel = Model[Any, Any]


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """Everything that the fold knows after some readings."""

    state: Any
    last_good: LastGood = {}
    since_us: int | None = None
    as_of_us: int | None = None
    readings: int = 0
    screened: dict[str, int] = {}
    aspects: dict[str, tuple[int, bytes]] = {}
    """The time of each aspect's latest reading, and its state, which is decoded only when it is needed."""
    era: int = 0
    """An index into the model's eras."""
    closed: tuple[bytes, ...] = ()
    """The last report of each unit that has been replaced, as JSON."""
    events: tuple[Event, ...] = ()
    """The logbook's events that some aspect has had no reading after."""

    @property
    def latest_us(self) -> int:
        """The time of the unit's latest reading, be it the model's or an aspect's. It is 0 before the first."""
        return max([self.as_of_us or 0, *(time_us for time_us, _ in self.aspects.values())])


encode_progress = msgspec.msgpack.Encoder().encode


def advance(model: AnyModel, progress: Progress, block: Block) -> tuple[Progress, list[Rows], list[Screened]]:
    """Fold a block, each part of it under the settings of its own time."""
    if not model.eras:
        return _advance(model, progress, block)
    rows, screened = list[Rows](), list[Screened]()
    for index, part in _by_era(model, block):
        progress = _enter_era(model, progress, index)
        progress, more, bad = _advance(model.eras[index].model.with_logbook(model.logbook), progress, part)
        rows, screened = rows + more, screened + bad
    return progress, joined_rows(rows), screened


def _by_era(model: AnyModel, block: Block) -> list[tuple[int, Block]]:
    """Return the parts of a block, each with the index of the era whose settings it takes."""
    parts: list[tuple[int, Block]] = []
    rest, unit_since_us = block, 0
    for index, (era, following) in enumerate(zip(model.eras, [*model.eras[1:], None], strict=True)):
        unit_since_us = era.since_us if era.is_new_unit else unit_since_us
        part, rest = cut(rest, following.since_us) if following else (rest, {})
        if part and model.whole_history:
            # Each reading is judged beside all the others of its unit, so they take the settings of the latest.
            parts = [earlier for earlier in parts if _last_us(earlier[1]) < unit_since_us]
            part = cut(cut(block, _last_us(part) + 1)[0], unit_since_us)[1]
        if part:
            parts.append((index, part))
    return parts


def screen_as_stored(model: AnyModel, block: Block) -> tuple[Block, list[Screened]]:
    """Screen readings by the limits of their own times and with their corrections, but return them uncorrected."""
    # Screening carries `until` along untouched, so it can carry each reading's place.
    placed = {channel: series._replace(until=np.arange(len(series.times))) for channel, series in block.items()}
    kept, screened = {channel: np.ones(len(series.times), np.bool_) for channel, series in block.items()}, []
    corrected = Logbook(corrections=model.logbook.corrections)
    for index, part in _by_era(model, placed) if model.eras else [(0, placed)]:
        for item in screen((model.eras[index].model if model.eras else model).with_logbook(corrected), part, {})[1]:
            kept[item.channel][item.series.until] = False
            screened.append(item._replace(series=block[item.channel].take(item.series.until)))
    good = {
        channel: block[channel] if which.all() else block[channel].take(which)
        for channel, which in kept.items()
        if which.any()
    }
    return good, screened


def _enter_era(model: AnyModel, progress: Progress, index: int) -> Progress:
    read_in = progress.era
    for number in range(read_in + 1, index + 1):
        before, era, state = (
            model.eras[number - 1].model.with_logbook(model.logbook),
            model.eras[number],
            progress.state,
        )
        if isinstance(before.settings, SignalSettings) and 0 < (progress.as_of_us or 0) < era.since_us - 1:
            # A mark on no channel carries the old settings right up to the change.
            state, _ = before.fold(state, {"": Series.of([era.since_us - 1], [math.nan])})
        if era.is_new_unit:
            last = model.eras[read_in].model if model.whole_history else before
            events = tuple(event for event in _unseen_events(model, progress) if event.time_us < era.since_us)
            closing = {"replaced_at": to_iso(era.since_us)} | _report(
                last, msgspec.structs.replace(progress, state=state, events=events)
            )
            closed = (*progress.closed, msgspec.json.encode(closing)) if progress.latest_us else progress.closed
            progress = Progress(model.state_type(), {}, None, None, progress.readings, progress.screened, closed=closed)
        elif progress.as_of_us and not model.whole_history:
            progress = msgspec.structs.replace(progress, state=era.model.carry_over(state, before))
    return msgspec.structs.replace(progress, era=max(index, progress.era))


def _advance(model: AnyModel, progress: Progress, block: Block) -> tuple[Progress, list[Rows], list[Screened]]:
    good, bad, last_good = screen(model, block, progress.last_good)
    screened = progress.screened
    if bad:
        screened = Counter(screened)
        for item in bad:
            screened[item.reason.value] += len(item.series.times)
    count = sum(int(np.count_nonzero(series.values == series.values)) for series in good.values())
    progress = msgspec.structs.replace(
        progress, last_good=last_good, readings=progress.readings + count, screened=dict(screened)
    )
    rows: list[Rows] = []
    watched = {channel: good[channel] for channel in model.watched if channel in good}
    for aspect in () if model.aspect_of.keys().isdisjoint(good) else model.aspects:
        if own := {channel: good[channel] for channel in aspect.default_limits() if channel in good}:
            good = {channel: good[channel] for channel in good if channel not in own or channel in model.shared}
            state, parts = aspect.with_logbook(model.logbook).fold(state_of(aspect, progress), own, model.holds_us)
            rows += [part._replace(tags={**part.tags, "aspect": aspect.name}) for part in parts]
            saved = {aspect.name: (_last_us(own), encode_progress(state))}
            progress = msgspec.structs.replace(progress, aspects=progress.aspects | saved)
    if progress.aspects:
        progress = msgspec.structs.replace(progress, events=_unseen_events(model, progress))
    state, parts = model.fold(progress.state, good) if good else (progress.state, [])
    if model.watched and (good or watched):
        state, parts = model.follow(state, watched, parts)
    if not good:
        return msgspec.structs.replace(progress, state=state), rows, bad
    since_us = min(int(s.times[0]) for s in good.values()) if progress.since_us is None else progress.since_us
    return msgspec.structs.replace(progress, state=state, since_us=since_us, as_of_us=_last_us(good)), parts + rows, bad


def _unseen_events(model: AnyModel, progress: Progress) -> tuple[Event, ...]:
    since_us = min((time_us for time_us, _ in progress.aspects.values()), default=math.inf)
    return tuple(event for event in model.logbook.events if event.time_us >= since_us)


def _last_us(readings: Block) -> int:
    return max(int(series.times[-1]) for series in readings.values())


def state_of(aspect: Aspect[Any], progress: Progress) -> Any:
    saved = progress.aspects.get(aspect.name)
    return msgspec.msgpack.decode(saved[1], type=aspect.state_type) if saved else aspect.state_type()


@lru_cache(maxsize=256)
def _aspect_report(aspect: Aspect[Any], as_of_us: int, state: bytes, events: tuple[Event, ...]) -> bytes:
    """An asset is reported on at each of its readings, and its aspects change far more seldom."""
    found = aspect.with_logbook(Logbook(events=events)).report(msgspec.msgpack.decode(state, type=aspect.state_type))
    return msgspec.json.encode({"as_of": to_iso(as_of_us)} | found)


def report(model: AnyModel, progress: Progress) -> Report:
    """Return an asset's status as far as its readings decide it."""
    earlier = [msgspec.json.decode(closing) for closing in progress.closed]
    found = _report(model.eras[progress.era].model if model.eras else model, progress) | {"previous_units": earlier}
    if waiting := [era for era in model.eras[progress.era + 1 :] if era.is_new_unit and progress.latest_us]:
        since = to_iso(waiting[0].since_us)
        note = f"These figures are the old unit's. The new one's begin with its first reading from {since} on."
        found["notes"] = [*found["notes"], note]
    return found


def _report(model: AnyModel, progress: Progress) -> Report:
    found: Report = {
        "since": None if progress.since_us is None else to_iso(progress.since_us),
        "as_of": None if progress.as_of_us is None else to_iso(progress.as_of_us),
        "readings": progress.readings,
        "quarantined_by_reason": progress.screened,
        "doubts": [],
    } | model.report(progress.state)
    for aspect in model.aspects:
        saved = progress.aspects.get(aspect.name)
        found[aspect.name] = saved and msgspec.json.decode(_aspect_report(aspect, *saved, progress.events))
        if saved and (notes := found[aspect.name].get("notes")):
            found["notes"] = [*found["notes"], *notes]
    if progress.aspects and found.get("forecast"):
        found["forecast"] = model.qualified(found["forecast"], found)
    if model.has_health:
        subject = progress.latest_us and model.health(progress.state, found, progress.latest_us)
        found["health"] = scored(subject, progress.latest_us) if subject else None
        if found["health"]:
            found["notes"] = [*found["notes"], *found["health"]["notes"]]
    return found
