"""The two HTTP interfaces of InfluxDB, behind one small one. A failed connection raises OSError."""

import base64
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import aiohttp

from agewatch.outputs.influxdb.feed import Erasure
from agewatch.site.settings import InfluxSettings
from agewatch_drivers.source import describe
from agewatch_drivers.threads import in_background
from agewatch_drivers.times import to_iso

_REPLY_BYTES = 4096


class Reply(NamedTuple):
    status: int
    text: str = ""
    retry_after: str | None = None

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300


class Client(Protocol):
    async def write(self, body: bytes) -> Reply: ...

    async def probe(self) -> Reply:
        """Ask whether a write would be taken, without writing."""

    async def create(self) -> Reply:
        """Create the missing database, where that is ours to do."""

    async def erase(self, erasure: Erasure) -> Reply: ...

    async def close(self) -> None: ...


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote).replace("\n", "\\n") + quote


class Version1:
    """InfluxDB 1.x. Before 1.8 it has no /api/v2/write, which is all that influxdb-client speaks."""

    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        headers = {}
        if settings.username:
            login = f"{settings.username}:{settings.password.get_secret_value() if settings.password else ''}"
            headers["Authorization"] = "Basic " + base64.b64encode(login.encode()).decode()
        tls = ssl.create_default_context(cafile=settings.ca_file) if settings.ca_file else True
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls),
            headers=headers,
            timeout=aiohttp.ClientTimeout(total=settings.timeout.total_seconds()),
        )

    async def write(self, body: bytes) -> Reply:
        policy = self._settings.retention_policy
        return await self._post("write", {"rp": policy} if policy else {}, body)

    async def probe(self) -> Reply:
        return await self.write(b"")

    async def create(self) -> Reply:
        return await self._query("CREATE DATABASE " + _quoted(self._settings.destination, '"'))

    async def erase(self, erasure: Erasure) -> Reply:
        terms = [_quoted(key, '"') + " = " + _quoted(value, "'") for key, value in erasure.tags.items()]
        terms += [f"time >= {erasure.first_us}000", f"time <= {erasure.last_us}000"]
        return await self._query("DELETE FROM " + _quoted(erasure.measurement, '"') + " WHERE " + " AND ".join(terms))

    async def close(self) -> None:
        await self._session.close()

    async def _query(self, statement: str) -> Reply:
        reply = await self._post("query", {}, {"q": statement})
        # A statement that fails still comes back as 200.
        return reply._replace(status=400) if reply.ok and '"error"' in reply.text else reply

    async def _post(self, path: str, query: dict[str, str], body: object) -> Reply:
        url, query = f"{self._settings.url}/{path}", {"db": self._settings.destination} | query
        try:
            async with self._session.post(url, params=query, data=body, allow_redirects=False) as response:
                text = (await response.content.read(_REPLY_BYTES)).decode(errors="replace")
                return Reply(response.status, text, response.headers.get("Retry-After"))
        except aiohttp.ClientError as error:
            raise ConnectionError(describe(error)) from None


class Version2:
    """InfluxDB 2, 3 and Cloud, through influxdb-client."""

    def __init__(self, settings: InfluxSettings) -> None:
        # Imported here, so that other sites do not pay for it in memory.
        from influxdb_client import InfluxDBClient
        from influxdb_client.client.write_api import SYNCHRONOUS

        self._bucket = settings.destination
        # InfluxDB 3 ignores the organisation, but the library insists on one.
        self._org = settings.org or "-"
        self._client = InfluxDBClient(
            settings.url,
            token=settings.token.get_secret_value() if settings.token else None,
            org=self._org,
            timeout=round(settings.timeout.total_seconds() * 1000),
            ssl_ca_cert=str(settings.ca_file) if settings.ca_file else None,
            retries=False,
        )
        self._writer = self._client.write_api(SYNCHRONOUS)

    async def write(self, body: bytes) -> Reply:
        return await self._call(lambda: self._writer.write(self._bucket, self._org, body))

    async def probe(self) -> Reply:
        reply = await self._call(self._client.version)
        # Only a write shows whether the token and the bucket are right; here any answer will do.
        return Reply(204) if reply.status < 500 else reply

    async def create(self) -> Reply:
        return Reply(404, f"the bucket {self._bucket} does not exist; create it")

    async def erase(self, erasure: Erasure) -> Reply:
        terms = {"_measurement": erasure.measurement} | erasure.tags
        predicate = " AND ".join(key + "=" + _quoted(value, '"') for key, value in terms.items())
        span = to_iso(erasure.first_us), to_iso(erasure.last_us + 1)
        return await self._call(lambda: self._client.delete_api().delete(*span, predicate, self._bucket, self._org))

    async def close(self) -> None:
        self._client.close()

    async def _call(self, request: Callable[[], Any]) -> Reply:
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        try:
            await in_background(request)
        except ApiException as error:
            if not error.status:
                raise ConnectionError(error.reason) from None
            body = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body or ""
            return Reply(error.status, body[:_REPLY_BYTES], (error.headers or {}).get("Retry-After"))
        except HTTPError as error:
            raise ConnectionError(describe(error)) from None
        return Reply(204)


def connect(settings: InfluxSettings) -> Client:
    return Version2(settings) if settings.bucket else Version1(settings)
