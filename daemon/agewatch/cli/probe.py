"""`agewatch probe`."""

import asyncio
import contextlib
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import msgspec
import typer

from agewatch.assets.screening import screen
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json
from agewatch.ledger.filing import Sorter
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.status import HEALTH_MEMO
from agewatch.store.database import Store
from agewatch.store.lock import daemon_running
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.mqtt.topics import as_filter, check_pattern
from agewatch_drivers.readings import Batch, Reading, Reason, Rejected, Series, excerpt
from agewatch_drivers.source import Context, Health, Probe, Source, describe
from agewatch_drivers.stopping import run_stoppable, stop_tasks
from agewatch_drivers.times import now_us, to_iso

app = typer.Typer()

_LINES_SHOWN = 200
_POINTS_LISTED = 100_000


@app.command()
def probe(
    name: Annotated[str | None, typer.Argument(metavar="[SOURCE]", help="Its name, address or number from 0.")] = None,
    config: SiteOption = DEFAULT_SITE,
    seconds: Annotated[float, typer.Option(min=0, max=86400, help="Stop after this long.")] = 30,
    count: Annotated[int, typer.Option(min=1, max=100_000, help="Stop after so many messages.")] = 100,
    topic: Annotated[list[str] | None, typer.Option(metavar="FILTER", help="MQTT: also listen to this.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what a source receives and which readings it becomes. Nothing is stored."""
    site = load_site(config)
    source = _chosen(site, name)
    topics = [_topic_filter(spelled, source) for spelled in topic or ()]
    with Store.if_present(site.daemon.data_dir) as store:
        if getattr(source, "port", None) == source.address and _daemon_runs(store, site, source):
            _fail(
                f"The daemon holds {source.address}, and a serial line has one reader. Stop the daemon first, "
                "or see what it sets aside with: agewatch quarantine"
            )
        if getattr(source, "one_client", False) and _daemon_runs(store, site, source):
            _fail(f"The daemon is connected to {source.address}, and a probe would take its place. Stop it first.")
        watch = _Watch(store, site, source, count, say=(lambda _: None) if as_json else _say)
        with contextlib.suppress(KeyboardInterrupt):
            run_stoppable(watch.run(seconds, topics))
    problem = watch.failure or watch.health.problem
    if as_json:
        print_json({"source": source.label, "problem": problem, "arrivals": watch.arrivals} | watch.points())
    for device, entries in watch.offered.items():
        lines = ["", "[[sources.devices]]", *filter(None, [device]), 'asset = "?"', "map = [", *entries.values(), "]"]
        watch.say("\n".join(lines))
    if watch.offered:
        watch.say("# Keep the points that you need, and replace each ? with an asset or a channel.\n")
    if watch.failure or not (watch.arrivals or watch.offered):
        hint = " See every topic with --topic '#'." if source.kind == "mqtt" and not topics else ""
        _fail(f"{source.label}: {excerpt(problem) if problem else 'nothing arrived.' + hint}")
    kept, refused = (sum(len(arrival[key]) for arrival in watch.arrivals) for key in ("readings", "set_aside"))
    watch.say(f"Arrived: {len(watch.arrivals):,}. Readings: {kept:,}. Set aside: {refused:,}. Nothing was stored.")


def _fail(message: str) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(1)


def _say(line: str) -> None:
    print(line, flush=True)


def _chosen(site: Site, name: str | None) -> Source:
    if not site.sources:
        raise InputError(f"{site.path}: has no source. Add a [[sources]] table.")
    found = [
        source for number, source in enumerate(site.sources) if name in (None, source.name, source.address, str(number))
    ]
    if len(found) != 1:
        listed = ", ".join(f"{number} ({source.label})" for number, source in enumerate(site.sources))
        labels = [source.label for source in site.sources]
        problem = f"has several sources: {listed}. Name one." if found else f"has no source {name}. "
        raise InputError(f"{site.path}: {problem}{'' if found else suggest(name or '', labels)}")
    return found[0]


def _topic_filter(spelled: str, source: Source) -> str:
    if source.kind != "mqtt":
        raise InputError(f"--topic is for MQTT sources, and {source.label} is not one. Leave it out.")
    try:
        return as_filter(check_pattern(spelled))
    except ValueError as error:
        raise InputError(f"--topic {error}") from None


def _daemon_runs(store: Store, site: Site, source: Source) -> bool:
    health = store.recall(HEALTH_MEMO) if daemon_running(site.daemon.data_dir) else None
    running = msgspec.json.decode(health)["sources"] if health else []
    return any(entry["name"] == source.label for entry in running)


class _Health(Health):
    """Prints a device's problems among its readings, instead of logging them."""

    def __init__(self, name: str, say: Callable[[str], None]) -> None:
        super().__init__(name)
        self._say = say

    def up(self) -> None:
        if not self.connected:
            self.connected, self.problem = True, None

    def partly(self, problem: str | None) -> None:
        self.up()
        self.down(problem or "")
        self.connected = True

    def down(self, problem: str) -> None:
        if problem and problem != self.problem:
            self._say(f"Problem: {excerpt(problem)}")
        self.connected, self.problem = False, problem or None


class _Watch:
    """A sink that prints instead of storing."""

    full = False

    def __init__(self, store: Store, site: Site, source: Source, count: int, say: Callable[[str], None]) -> None:
        self.say = say
        self.health = _Health(source.label, say)
        self.failure: str | None = None
        self.arrivals: list[dict[str, Any]] = []
        self.offered: dict[str, dict[str, str]] = {}
        """Lines of a map, by the keys of the device and of the point."""
        self._store = store
        self._site = site
        self._source = source
        self._count = count
        self._enough = asyncio.Event()

    async def run(self, seconds: float, topics: Sequence[str]) -> None:
        site, source = self._site, self._source
        zone = source.timezone or site.daemon.timezone
        probe = Probe(self._show, topics)
        context = Context(self, self.health, site.daemon.site, zone, site.assets.keys(), probe, self._offer)
        self.say(f"Listening to {source.label} for up to {seconds:g} s.")
        running, enough = asyncio.create_task(source.run(context)), asyncio.create_task(self._enough.wait())
        try:
            await asyncio.wait([running, enough], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._enough.set()
            await stop_tasks([running])
        try:
            if running.done() and not running.cancelled():
                running.result()
        except OSError as error:
            self.failure = describe(error)

    def submit(self, batch: Batch, committed: Callable[[], None] | None = None, messages: int = 0) -> None:
        if batch.readings or batch.rejected:
            self._show("(from the source)", batch, ())
        # A broker's acknowledgements concern only the probe's own session. A device must never be told that its
        # data is safe, or it would erase it.
        if committed and self._source.kind == "mqtt":
            committed()

    async def commit(self, batch: Batch) -> None:
        if self._source.kind == "mqtt":
            self.submit(batch)
            return
        self._show("(from the source)", batch, ["the probe stops at a dump's first block, and confirms nothing"])
        self._enough.set()
        await asyncio.Event().wait()

    async def room(self) -> None:
        pass

    async def recall(self, key: str) -> bytes | None:
        return self._store.recall(key)

    def points(self) -> dict[str, Any]:
        """Return what the device offers, for JSON."""
        points = [
            {"device": device, "entry": entry.strip()}
            for device, entries in self.offered.items()
            for entry in entries.values()
        ]
        return {"points": points} if points else {}

    def _offer(self, device: str, keys: str, about: str) -> None:
        entries = self.offered.setdefault(device, {})
        if keys in entries or len(entries) < _POINTS_LISTED:
            entries[keys] = f'    {{ {keys}, channel = "?" }},  # {excerpt(about)}'

    def _show(self, arrived: str, batch: Batch, notes: Sequence[str]) -> None:
        if self._enough.is_set():
            return
        readings, refused = _as_the_site_would(self._store, self._site, batch.readings)
        arrival: dict[str, Any] = {
            "time": to_iso(now_us() // 1000 * 1000),
            "arrived": arrived,
            "readings": [_place(reading) for reading in readings],
            "set_aside": [
                _place(item) | {"reason": item.reason, "detail": item.detail} for item in batch.rejected + refused
            ],
            "notes": list(notes),
        }
        self.arrivals.append(arrival)
        lines = [f"reading    {_spelled(entry)}" for entry in arrival["readings"]]
        lines += [f"set aside  {_spelled(it)} {it['reason']}: {excerpt(it['detail'])}" for it in arrival["set_aside"]]
        lines += [f"note       {note}" for note in notes]
        if len(lines) > _LINES_SHOWN:
            lines[_LINES_SHOWN:] = [f"and {len(lines) - _LINES_SHOWN:,} more, which --json lists"]
        self.say("\n  ".join([f"{arrival['time']} {arrived}", *(lines or ["no reading"])]))
        if len(self.arrivals) >= self._count:
            self._enough.set()


def _as_the_site_would(store: Store, site: Site, readings: list[Reading]) -> tuple[list[Reading], list[Rejected]]:
    """Return the readings that the site would use, and those that it would set aside."""
    sorter, present_us = Sorter(store, site), now_us()
    objections: dict[tuple[str, str, int], tuple[Reason, str]] = {}
    channels = defaultdict[tuple[str, str], dict[int, float]](dict)
    for reading in readings:
        if objection := sorter.objection(reading, present_us):
            objections[reading.asset, reading.channel, reading.time_us] = objection
        else:
            channels[reading.asset, reading.channel].setdefault(reading.time_us, reading.value)
    for (asset, channel), values in channels.items():
        series = Series.of(*zip(*sorted(values.items()), strict=True))
        for _, reason, detail, refused in screen(site.assets[asset], {channel: series}, {})[1]:
            objections |= {(asset, channel, time_us): (reason, detail) for time_us in refused.times.tolist()}
    kept = []
    for reading in readings:
        if objection := objections.get((reading.asset, reading.channel, reading.time_us)):
            sorter.reject(reading, *objection)
        else:
            kept.append(reading)
    return kept, sorter.rejected


def _place(item: Reading | Rejected) -> dict[str, Any]:
    value = None if item.value is None or math.isnan(item.value) else item.value
    time = None if item.time_us is None else to_iso(item.time_us)
    return {"asset": item.asset, "channel": item.channel, "time": time, "value": value}


def _spelled(entry: dict[str, Any]) -> str:
    place = excerpt(f"{entry['asset']} {entry['channel']}".strip())
    if entry["value"] is not None:
        return f"{place} = {entry['value']:.12g} at {entry['time']}"
    return place if "reason" in entry else f"{place} has no value from {entry['time']}"
