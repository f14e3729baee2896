"""Reports as downloads. `agewatch report` writes each in a child process, so that it holds up nothing in the daemon."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import date, timedelta

import structlog
from aiohttp import web

from agewatch.site.model import Site
from agewatch.web import uploads
from agewatch_drivers.threads import in_background

log = structlog.get_logger()

_MOST_WAITING = 4
_TYPES = {"html": "text/html", "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"}


class Downloads:
    def __init__(self, site: Callable[[], Site]) -> None:
        self._site = site
        self._places = asyncio.Semaphore(_MOST_WAITING)
        self._one_at_a_time = asyncio.Lock()

    async def answer(self, request: web.Request) -> web.Response:
        suffix, options = request.match_info["format"], _options(request.query)
        if self._places.locked():
            raise web.HTTPServiceUnavailable(text="Other reports are being made. Try again in a minute.\n")
        async with self._places, self._one_at_a_time:
            try:
                body = await _written(self._site(), suffix, options)
            except OSError as error:
                raise web.HTTPServiceUnavailable(text=f"The report cannot be made: {error.strerror}.\n") from None
        headers = {"Content-Disposition": f'attachment; filename="agewatch-report.{suffix}"'}
        return web.Response(body=body, content_type=_TYPES[suffix], headers=headers)


def _options(query: Mapping[str, str]) -> list[str]:
    """Return the command's options. Each is joined to its value, which thus cannot pass for another option."""
    given = {name: query[name] for name in ("since", "until", "month", "year", "asset", "group") if query.get(name)}
    if any("\0" in value for value in given.values()):
        raise web.HTTPBadRequest(text="The address has a NUL character. Take it out.\n")
    try:
        if "until" in given:
            # The page's dates include the last day.
            given["until"] = str(date.fromisoformat(given["until"]) + timedelta(days=1))
    except (ValueError, OverflowError):
        raise web.HTTPBadRequest(text="until: write the last day as 2026-01-31.\n") from None
    return [f"--{name}={value}" for name, value in given.items()]


async def _written(site: Site, suffix: str, options: list[str]) -> bytes:
    async with uploads.scratch_folder(site.daemon.data_dir) as folder:
        path = folder / f"report.{suffix}"
        code, _, said = await uploads.run_confined(folder, "report", f"--config={site.path}", "-o", path, *options)
        if code == 2:
            raise web.HTTPBadRequest(text=said[-2000:])
        if code:
            log.warning("a report failed", code=code, said=said[-2000:])
            raise web.HTTPInternalServerError(text="The report failed; the log says why. Try fewer assets.\n")
        return await in_background(path.read_bytes)
