"""The HTTP server, which outlives a reload so that no request is refused during one."""

import hmac
from base64 import b64encode
from typing import TYPE_CHECKING

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from agewatch.site.settings import HttpSettings
from agewatch_drivers.errors import InputError

if TYPE_CHECKING:
    from agewatch.service.runtime import Runtime

log = structlog.get_logger()


class WebServer:
    runtime: "Runtime"

    def __init__(self) -> None:
        self.address: str | None = None
        self._runner: web.AppRunner | None = None
        self._settings: HttpSettings | None = None

    async def serve(self, runtime: "Runtime") -> None:
        """Answer from `runtime`, on the address that its site asks for."""
        settings, starting = runtime.site.http, self._settings is None
        wanted = f"http://{settings.listen}" if settings.enabled else None
        if wanted != self.address:
            await self.close()
        self.runtime, self._settings = runtime, settings
        if wanted == self.address:
            return
        app = web.Application(middlewares=[self._authenticate])
        app.router.add_get("/api/status", self._status)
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
        if self._runner:
            await self._runner.cleanup()
        self._runner = self.address = None

    @web.middleware
    async def _authenticate(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        settings = self.runtime.site.http
        if settings.password:
            expected = b"Basic " + b64encode(f"{settings.username}:{settings.password.get_secret_value()}".encode())
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, expected):
                raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="agewatch", charset="UTF-8"'})
        return await handler(request)

    async def _status(self, _request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(await self.runtime.status()), content_type="application/json")
