"""Fragments to and from one outstation, over a TCP connection."""

import asyncio
from collections import deque

from dnp3.core.enums import LinkFunctionCode
from dnp3.datalink.builder import build_ack, build_link_status, build_unconfirmed_user_data
from dnp3.datalink.frame import DataLinkFrame
from dnp3.datalink.parser import FrameParser
from dnp3.transport.reassembler import Reassembler, ReassemblyError
from dnp3.transport.segment import TransportSegment
from dnp3.transport.segmenter import Segmenter

_FRAGMENT_BYTES = 65_535
_DATA = LinkFunctionCode.PRI_UNCONFIRMED_USER_DATA, LinkFunctionCode.PRI_CONFIRMED_USER_DATA
_ACKNOWLEDGED = (
    LinkFunctionCode.PRI_RESET_LINK_STATE,
    LinkFunctionCode.PRI_TEST_LINK_STATE,
    LinkFunctionCode.PRI_CONFIRMED_USER_DATA,
)


class Link:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, master: int, outstation: int
    ) -> None:
        self.stranger: tuple[int, int] | None = None
        """The source and destination of the latest frame that was not between our two addresses."""
        self._reader, self._writer = reader, writer
        self._ends = outstation, master
        self._parser, self._segmenter = FrameParser(), Segmenter()
        self._reassembler = Reassembler(max_fragment_size=_FRAGMENT_BYTES)
        self._frames = deque[DataLinkFrame]()
        self._last_confirmed: DataLinkFrame | None = None

    def send(self, fragment: bytes) -> None:
        for segment in self._segmenter.segment(fragment):
            self._writer.write(build_unconfirmed_user_data(*self._ends, True, segment.to_bytes()).to_bytes())

    async def receive(self) -> bytes:
        """Return the next fragment. Cancelling this loses nothing."""
        while True:
            while self._frames:
                if fragment := self._take(self._frames.popleft()):
                    return fragment
            await self._writer.drain()
            if not (data := await self._reader.read(4096)):
                raise ConnectionError("the outstation closed the connection. It may have taken another master")
            self._frames.extend(self._parser.feed(data))

    def _take(self, frame: DataLinkFrame) -> bytes | None:
        header, function = frame.header, frame.header.control.function_code
        if (header.source, header.destination) != self._ends:
            self.stranger = header.source, header.destination
            return None
        if not header.control.prm:
            return None
        # These replies concern the link alone. An outstation drops no event for them.
        if function == LinkFunctionCode.PRI_REQUEST_LINK_STATUS:
            self._writer.write(build_link_status(*self._ends, True).to_bytes())
        elif function in _ACKNOWLEDGED:
            self._writer.write(build_ack(*self._ends, True).to_bytes())
            repeated, self._last_confirmed = frame == self._last_confirmed, frame
            if repeated:
                return None
        if function not in _DATA or not frame.user_data:
            return None
        try:
            whole = self._reassembler.add(TransportSegment.from_bytes(frame.user_data))
        except ReassemblyError as error:
            raise ConnectionError(f"a part of a response is missing or too long ({error})") from None
        return whole.data if whole else None
