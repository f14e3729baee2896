"""One message, line or reply on its way to the sink, or to a probe."""

from agewatch_drivers.payloads import Message
from agewatch_drivers.readings import Batch, excerpt
from agewatch_drivers.source import Context
from agewatch_drivers.times import now_us


class Arrival(Message):
    __slots__ = ("context", "notes")

    def __init__(self, raw: bytes, context: Context, retained: bool = False, arrival_us: int | None = None) -> None:
        super().__init__(raw, Batch(), context.zone, arrival_us or now_us(), context.health.name, retained)
        self.context = context
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """Tell a probe why something became neither a reading nor an entry in the quarantine."""
        if self.context.probe:
            self.notes.append(excerpt(text))

    def deliver(self, origin: str = "", into: Batch | None = None) -> None:
        """Hand over what it became: to the probe if there is one, else to the batch `into`, else to the sink."""
        if probe := self.context.probe:
            probe.show(f"{excerpt(origin)} {excerpt(self.raw)}".strip(), self.batch, self.notes)
        elif into is not None:
            into.readings += self.batch.readings
            into.rejected += self.batch.rejected
            into.memos |= self.batch.memos
        elif self.batch:
            self.context.sink.submit(self.batch)
