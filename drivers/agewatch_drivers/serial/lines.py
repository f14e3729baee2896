"""The serial source for devices that push agewatch's own lines."""

from agewatch_drivers.payloads import Message, decode_line
from agewatch_drivers.readings import Batch, Reason
from agewatch_drivers.serial.framing import Line, LineFramer
from agewatch_drivers.serial.port import PortSettings, open_port
from agewatch_drivers.source import Context, Source
from agewatch_drivers.times import now_us


class LinesSource(PortSettings, Source):
    async def run(self, context: Context) -> None:
        framer = LineFramer()
        async with open_port(self) as port:
            context.health.up()
            try:
                while True:
                    await context.sink.room()
                    self._submit(framer.feed(await port.read()), context)
            finally:
                self._submit(framer.close(), context)

    def _submit(self, lines: list[Line], context: Context) -> None:
        batch = Batch()
        # Lines without a time that come in one read must not share one, or they would conflict.
        for arrival_us, line in enumerate(lines, now_us() - len(lines)):
            message = Message(line.raw, batch, context.zone, arrival_us, self.label)
            if line.problem:
                message.reject(Reason.UNPARSABLE, line.problem)
            else:
                decode_line(message)
        if batch:
            context.sink.submit(batch)
