"""A TCP relay on loopback whose connections can be left half open."""

import contextlib
import select
import socket
import socketserver

from tests.serving import InBackground


class Relay(InBackground, socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), Handler)
        self.far_port = port
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        self.era = 0

    def go_silent(self):
        """Make the present connections swallow everything, without closing them."""
        self.era += 1


class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        era, near = self.server.era, self.request
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.server.far_port)) as far:
            other = {near: far, far: near}
            for link in other:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while near in other:
                for link in select.select(list(other), [], [])[0]:
                    data, silent = link.recv(65536), era != self.server.era
                    if not data and not silent:
                        return
                    if not data:
                        del other[link]
                    elif not silent:
                        other[link].sendall(data)
