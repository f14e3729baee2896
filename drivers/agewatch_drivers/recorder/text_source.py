"""The serial source for recorders that print their memory as lines of time and value."""

import itertools
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from pydantic import model_validator

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Batch, Reason, Rejected, excerpt
from agewatch_drivers.recorder.changes import as_readings
from agewatch_drivers.recorder.source import DumpSource
from agewatch_drivers.recorder.text import read_changes
from agewatch_drivers.recorder.text_lines import MAX_LINE_CHARS, Collector, Dump
from agewatch_drivers.serial.framing import Line, LineFramer
from agewatch_drivers.serial.port import open_port
from agewatch_drivers.settings import Duration, SettingError, any_case
from agewatch_drivers.source import Context, Target
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.threads import in_background
from agewatch_drivers.units import conversion

LINES_AT_ONCE = 50_000


class Receiver:
    """Bytes into dumps, in bounded memory."""

    def __init__(self) -> None:
        self._framer = LineFramer(MAX_LINE_CHARS)
        self._collector = Collector()
        self._numbers = itertools.count(1)

    def feed(self, data: bytes) -> list[Dump]:
        return self._take(self._framer.feed(data))

    def pause(self) -> list[Dump]:
        """Return what has come. Lines may have been lost in a silence, so nothing vouches across it."""
        dumps = self._take(self._framer.close())
        return [*dumps, last] if (last := self._collector.cut()) else dumps

    def _take(self, lines: list[Line]) -> list[Dump]:
        dumps = []
        for raw, problem in lines:
            dumps.append(self._collector.feed(next(self._numbers), _text(raw), damaged=problem is not None))
            if len(self._collector.dump.changes) >= LINES_AT_ONCE:
                dumps.append(self._collector.cut(unbroken=True))
        return [dump for dump in dumps if dump]


def _text(raw: bytes) -> str:
    """Decode a line whose only likely sign beyond ASCII is the degree, in one of the usual code pages."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp949" if b"\xa1" in raw else "cp437" if b"\xf8" in raw else "latin-1", "replace")


class TextDumpSource(DumpSource):
    asset: str | None = None
    unit: str | None = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"], any_case()] | None = None
    pause: Duration = timedelta(seconds=2)

    @model_validator(mode="after")
    def _check_unit(self) -> Self:
        try:
            if self.unit:
                conversion(self.unit, self.channel)
        except ValueError as error:
            raise SettingError("unit", f"is wrong: {error}") from None
        return self

    def targets(self) -> Iterator[Target]:
        yield from super().targets()
        if self.asset is not None:
            yield Target("asset", self.asset, self.channel)

    async def run(self, context: Context) -> None:
        receiver, waiting = Receiver(), []
        async with open_port(self) as port:
            context.health.up()
            try:
                while True:
                    data = await port.read(self.pause.total_seconds())
                    waiting = receiver.feed(data) if data else receiver.pause()
                    while waiting:
                        batch = await in_background(partial(self._batch, waiting[0], context))
                        context.sink.submit(batch)
                        del waiting[0]
                        await context.sink.room()
            finally:
                # The recorder cannot be asked again, so what has come is kept even if the daemon is stopping.
                for dump in waiting + receiver.pause():
                    context.sink.submit(self._batch(dump, context))

    def _batch(self, dump: Dump, context: Context) -> Batch:
        asset = self.assets.get(dump.recorder) or self.asset or dump.recorder or "recorder"
        options = Options(asset, zone=self.timezone, site_zone=context.zone, date_order=self.date_order, unit=self.unit)
        try:
            found = read_changes(Path("the dump"), dump, self.channel, options)
        except InputError as error:
            detail = f"{error} For a serial line, set date_order, timezone or unit in its source, and dump again."
            first = excerpt(dump.changes[0].text)
            return Batch(rejected=[Rejected(Reason.UNPARSABLE, detail, asset, payload=first, source=self.label)])
        return Batch(
            [reading for series in found.series.values() for reading in as_readings(asset, self.channel, series)],
            [msgspec.structs.replace(item, source=self.label) for item in found.rejected],
        )
