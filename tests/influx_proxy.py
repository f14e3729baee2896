"""A front for a real InfluxDB 1.x that injects faults, and stands in for the write interface of 2.x and 3."""

import json
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError
from urllib.parse import parse_qs, urlencode, urlsplit

from agewatch_simulators.servers import open_local
from tests.serving import InBackground


class InfluxProxy(InBackground, ThreadingHTTPServer):
    """Each write takes the next of `faults`: a status, "slow", "drop" (no answer), or "half" (written in part).

    With a `version` of 3.x it takes no deletes. A write with a line before `oldest_us` is refused whole, as by Cloud.
    """

    def __init__(self, database, token=None, version="stand-in"):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream, self.name, self.token = database.url, database.name, token
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.version, self.oldest_us = version, 0
        self.faults, self.deletions, self.statements, self.writes = [], [], [], []
        self.refuse_queries, self.refused_word = None, ""
        self.on_written = lambda body: None

    def handle_error(self, request, client_address):
        """A daemon that is killed in the middle of a request is no fault of the proxy's."""


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b""):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Influxdb-Version", self.server.version)
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        self.reply(204)

    def delete(self, request, bucket):
        """Delete as 2.x does: from every series that has the predicate's tags, both ends included."""
        self.server.deletions.append(request)
        if self.server.version.startswith("3."):
            return self.reply(404, b"not found")
        tags = dict(term.replace('"', "").split("=") for term in request["predicate"].split(" AND "))
        statement = f"DELETE FROM {tags.pop('_measurement')} WHERE "
        statement += "".join(f"{key} = '{value}' AND " for key, value in tags.items())
        statement += f"time >= '{request['start']}' AND time <= '{request['stop']}'"
        open_local(f"{self.server.upstream}/query", urlencode({"db": bucket, "q": statement}).encode())
        return self.reply(204)

    def do_POST(self):
        proxy, (_, _, path, query, _) = self.server, urlsplit(self.path)
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            return None
        if path.startswith("/api/v2/"):
            if self.headers["Authorization"] != f"Token {proxy.token}":
                return self.reply(401, b'{"code": "unauthorized"}')
            if path == "/api/v2/delete":
                return self.delete(json.loads(body), parse_qs(query)["bucket"][0])
            assert parse_qs(query)["precision"] == ["ns"]
            path, query = "/write", f"db={parse_qs(query)['bucket'][0]}"
        if path == "/query":
            proxy.statements += parse_qs(body.decode())["q"]
            if proxy.refuse_queries and proxy.refused_word in proxy.statements[-1]:
                return self.reply(proxy.refuse_queries, b'{"error": "injected"}')
        elif body:
            proxy.writes.append(body)
            if proxy.oldest_us and any(int(line.split()[-1]) < proxy.oldest_us * 1000 for line in body.split(b"\n")):
                return self.reply(400, b'{"code": "invalid", "message": "data is outside of the retention period"}')
        fault = proxy.faults.pop(0) if proxy.faults and path == "/write" and body else None
        if isinstance(fault, int):
            return self.reply(fault, b'{"error": "injected"}')
        if fault == "slow":
            time.sleep(1.5)
        if fault == "half":
            body = body[: len(body) // 2].rpartition(b"\n")[0]
        try:
            answer = open_local(f"{proxy.upstream}{path}?{query}", body)
        except HTTPError as error:
            return self.reply(error.code, error.read())
        except OSError:
            return None
        if path == "/write":
            proxy.on_written(body)
        if fault == "half":
            return self.reply(500, b'{"error": "partial write: timeout"}')
        return None if fault == "drop" else self.reply(200 if answer else 204, answer)
