"""The HTTP server, which outlives a reload so that no request is refused during one."""

import hmac
import time
from base64 import b64encode
from pathlib import Path
from typing import Any

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from agewatch.extension import STALLED_S, Host
from agewatch.site.settings import HttpSettings
from agewatch.status import Status, site_status
from agewatch.store.database import Store, StoreError
from agewatch.web import access, uploads
from agewatch.web.downloads import Downloads
from agewatch.web.forms import Form
from agewatch.web.operating import Operations
from agewatch_drivers.errors import InputError

log = structlog.get_logger()

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    # With "no-referrer", browsers would withhold the Origin of our own forms too.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class WebServer:
    runtime: Host

    def __init__(self) -> None:
        self.address: str | None = None
        self._runner: web.AppRunner | None = None
        self._settings: HttpSettings | None = None
        self._operations = Operations(lambda: self.runtime.site, self._page)
        self._downloads = Downloads(lambda: self.runtime.site)

    async def serve(self, runtime: Host) -> None:
        """Answer from `runtime`, on the address that its site asks for."""
        settings, starting = runtime.site.http, self._settings is None
        wanted = f"http://{settings.listen}" if settings.enabled else None
        if starting:
            await uploads.remove_leftovers(runtime.site.daemon.data_dir)
        if wanted != self.address:
            await self.close()
        self.runtime, self._settings = runtime, settings
        if wanted == self.address:
            return
        app = web.Application(middlewares=[self._guard])
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/favicon.ico", _icon)
        app.router.add_get("/report.{format:html|xlsx}", self._downloads.answer, allow_head=False)
        app.router.add_static("/static", _STATIC)
        self._operations.add_routes(app.router)
        app.router.add_get("/{view:[^/]*}", self._page)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, *settings.endpoint).start()
            self.address = wanted
        except OSError as error:
            await self.close()
            problem = f"http.listen {settings.listen} cannot be used: {error.strerror}. Choose another."
            # Nobody asked for the default address, and a reload must not end the accounts.
            if starting and "listen" in settings.model_fields_set:
                raise InputError(f"{runtime.site.path}: {problem}") from None
            log.error("running without HTTP", problem=problem)

    async def close(self) -> None:
        await self._operations.uploads.close()
        if self._runner:
            await self._runner.cleanup()
        self._runner = self.address = None

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        settings = self.runtime.site.http
        if not settings.password:
            if not access.is_known_host(request, settings):
                raise web.HTTPForbidden(text="Open this page as localhost or 127.0.0.1, or set http.password.\n")
        elif request.path != "/healthz":
            expected = b"Basic " + b64encode(f"{settings.username}:{settings.password.get_secret_value()}".encode())
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, expected):
                raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="agewatch", charset="UTF-8"'})
        try:
            return await handler(request)
        except StoreError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}\n") from None

    async def _status(self, _request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(await self.runtime.status()), content_type="application/json")

    async def _health(self, _request: web.Request) -> web.Response:
        health = self.runtime.health()
        problems = _problems(self.runtime) + _faults(health, "critical")
        lines = [*(problems or ["ok"]), *_faults(health, "warning"), *_links_down(health)]
        return web.Response(text="\n".join(lines) + "\n", status=503 if problems else 200)

    async def _metrics(self, _request: web.Request) -> web.Response:
        runtime = self.runtime
        health = runtime.health()
        healthy = not (_problems(runtime) or _faults(health, "critical"))

        def answer(store: Store) -> web.Response:
            from agewatch.web import metrics

            body = metrics.exposition(_status(runtime, store, health), healthy)
            return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

        return await runtime.read(answer)

    async def _page(self, request: web.Request, form: Form | None = None) -> web.Response:
        runtime, session = self.runtime, self._operations.session_of(request)
        view = request.match_info.get("view", request.path[1:])
        health, problems, failed = runtime.health(), _problems(runtime), set(runtime.ledger.failed)

        def answer(store: Store) -> web.Response:
            from agewatch.web import pages

            # One view of the store, so that an asset's charts end where its figures do.
            with store.reading():
                status = _status(runtime, store, health)
                visit = pages.Visit(store, runtime.site, status, problems, failed, request.query)
                code, html = pages.render(view, visit, session.name if session else None, form)
            return web.Response(text=html, status=code, content_type="text/html")

        return await runtime.read(answer)


def _status(runtime: Host, store: Store, health: dict[str, Any]) -> Status:
    return site_status(store, runtime.site, health, wait=False, found=runtime.ledger.faults)


def _faults(health: dict[str, Any], level: str) -> list[str]:
    parts = sorted({fault["part"] for fault in health["faults"] if fault["level"] == level})
    return [f"{level.capitalize()} fault: {part}. See agewatch status." for part in parts]


def _links_down(health: dict[str, Any]) -> list[str]:
    """A restart would not mend these, so they leave the answer at 200."""
    links = [("A source", source) for source in health["sources"]] + [("InfluxDB", health["influxdb"])]
    return sorted({f"{name} has a problem. See agewatch status." for name, link in links if link and link["problem"]})


def _problems(runtime: Host) -> list[str]:
    """Return what keeps the daemon from its accounts. Anyone may read this, so it says nothing of the site."""
    problems = []
    if not runtime.health()["store"]["connected"]:
        problems.append("The store cannot be written. Check the disk's free space and the data folder's permissions.")
    if (idle_s := time.monotonic() - runtime.last_turn) > STALLED_S:
        problems.append(f"No results have been computed for {idle_s:.0f} s. Read the log, and restart agewatch.")
    return problems


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _icon(_request: web.Request) -> web.FileResponse:
    return web.FileResponse(_STATIC / "icon.svg")
