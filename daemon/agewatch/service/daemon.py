"""The daemon's life: start, reload on SIGHUP, and a clean end on SIGTERM or SIGINT."""

import asyncio
import contextlib
import signal
from typing import Any

import structlog

from agewatch import logs
from agewatch.service.intake import Intake
from agewatch.service.notify import keep_watchdog, notify
from agewatch.service.runtime import Runtime
from agewatch.service.sources import Sources
from agewatch.service.worker import Worker
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.store.lock import daemon_lock
from agewatch.web.server import WebServer
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Batch
from agewatch_drivers.threads import in_background
from agewatch_drivers.waiting import within

log = structlog.get_logger()

# Reading a larger file through would delay the start; its records are checked as they are used.
_CHECK_AT_START_BYTES = 32 * 1024 * 1024
_DRAIN_S = 5.0


async def run_daemon(site: Site) -> None:
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    folder = site.daemon.data_dir
    with (
        daemon_lock(folder),
        Worker("commit", folder) as committer,
        Worker("ledger", folder) as keeper,
        Worker("query", folder) as reader,
    ):
        if keeper.store.path.stat().st_size <= _CHECK_AT_START_BYTES:
            await keeper(keeper.store.check_pages)
        intake = Intake(committer)
        sources, web = Sources(intake), WebServer()
        committing = asyncio.create_task(intake.run())
        try:
            following: Site | None = site
            while following:
                runtime = Runtime(following, intake, sources, keeper, reader)
                await runtime.start()
                await web.serve(runtime)
                await sources.follow(following)
                log.info("running", site=following.daemon.site, assets=len(following.assets), page=web.address)
                notify("READY=1")
                following = await _until_signal(runtime, signals, committing)
        finally:
            notify("STOPPING=1")
            await sources.stop()
            if not committing.done() and not await within(_DRAIN_S, intake.commit(Batch())):
                log.error("could not commit the last readings; MQTT will deliver its share again")
            committing.cancel()
            await web.close()
    log.info("stopped")


async def _until_signal(
    runtime: Runtime, signals: asyncio.Queue[signal.Signals], committing: asyncio.Task[None]
) -> Site | None:
    """Run until told to stop, or to go on with the site that is returned. An error of the store ends the daemon."""
    waiting = asyncio.create_task(_next_site(runtime.site, signals))
    own: list[asyncio.Task[Any]] = [waiting, *map(asyncio.create_task, (runtime.run(), keep_watchdog(runtime)))]
    try:
        done, _ = await asyncio.wait([*own, committing], return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            if error := task.exception():
                raise error.exceptions[0] if isinstance(error, ExceptionGroup) else error
        return waiting.result()
    finally:
        for task in own:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError, Exception):
                await task


async def _next_site(current: Site, signals: asyncio.Queue[signal.Signals]) -> Site | None:
    while await signals.get() == signal.SIGHUP:
        try:
            site = await in_background(lambda: load_site(current.path))
            if site.daemon.data_dir != current.daemon.data_dir:
                raise InputError(f"{site.path}: daemon.data_dir cannot change while running. Restart agewatch.")
        except InputError as error:
            log.error("reload refused; the old settings stay in force", problem=str(error))
        else:
            logs.configure(site.daemon.log_level)
            log.info("reloading", file=str(site.path))
            return site
    return None
