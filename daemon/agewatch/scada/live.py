"""The `[scada]` extension: it keeps the board up to date, and runs the servers."""

import asyncio
import contextlib
import time
from functools import partial

from agewatch.extension import Extension, Host
from agewatch.scada.board import Board
from agewatch.scada.iec104 import Iec104Server
from agewatch.scada.keys import check_point
from agewatch.scada.listening import Listener
from agewatch.scada.modbus import ModbusServer
from agewatch.scada.results import Results
from agewatch.scada.settings import ScadaSettings
from agewatch.site.model import Site
from agewatch.status import Status
from agewatch.store.database import StoreUnavailableError
from agewatch_drivers.waiting import within

_REFRESH_S = 1.0
_WHOLE_STATUS_S = 30.0
_FIRST_VALUES_S = 5.0
_SOURCES_START_S = 0.5
_LOOK_S = 0.05


class LiveScada(Extension):
    settings_type = ScadaSettings
    settings: ScadaSettings

    def __init__(self, settings: ScadaSettings, site: Site) -> None:
        super().__init__(settings, site)
        self._of_whole_status = {
            point
            for name, server in settings.servers.items()
            for index, point in enumerate(server.points)
            if check_point(site, point, f"{name}.points[{index}]")
        }

    async def run(self, runtime: Host) -> None:
        settings, board, filled = self.settings, Board(), asyncio.Event()
        if not settings.servers:
            return
        talks = {
            "modbus": settings.modbus and ModbusServer(settings.modbus, board).talk,
            "iec104": settings.iec104 and Iec104Server(settings.iec104, board).talk,
        }
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_up(runtime, board, filled))
            # A master that comes back after a reload should not see every value as unknown for a moment.
            await within(_FIRST_VALUES_S, filled.wait())
            for name, server in settings.servers.items():
                if talk := talks[name]:
                    tasks.create_task(Listener(name, server, talk, runtime.ledger.faults).run())

    async def _keep_up(self, runtime: Host, board: Board, filled: asyncio.Event) -> None:
        points = [point for server in self.settings.servers.values() for point in server.points]
        results, faults = Results(self.site, points, self._of_whole_status), runtime.ledger.faults
        status: Status = {}
        status_due = 0.0
        await _first_turn(runtime)
        while True:
            values = {}
            # An unavailable store has an alarm of its own.
            with contextlib.suppress(StoreUnavailableError), faults.contain("scada values"):
                if self._of_whole_status and time.monotonic() >= status_due:
                    status, status_due = await runtime.status(), time.monotonic() + _WHOLE_STATUS_S
                values = await runtime.read(partial(results.read, status, faults.listed()))
            board.values = values
            if runtime.health()["store"]["connected"]:
                board.current_at = runtime.last_turn
            filled.set()
            await asyncio.sleep(_REFRESH_S)


async def _first_turn(runtime: Host) -> None:
    """Wait until the sources have ended the values that a killed daemon left holding, and the ledger has seen it."""
    await asyncio.sleep(_SOURCES_START_S)
    # This queues behind the sources' commits and any turn under way, so the next turn to end began after them.
    await runtime.work(lambda _: None)
    before = runtime.last_turn
    while runtime.last_turn == before:
        await asyncio.sleep(_LOOK_S)
