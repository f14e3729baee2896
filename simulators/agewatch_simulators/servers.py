"""Private servers on free loopback ports, for the demo and the tests. None outlives the process that starts it."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from typing import Self

_START_S = 60
# Reading ends when our end of the pipe closes, as it does however we die. `kill 0` is for the guard's own group.
_GUARD = ["/bin/sh", "-c", "read line; kill -s KILL 0"]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def find_program(name: str) -> str | None:
    """Look on the PATH, and in sbin, which an ordinary user's PATH lacks."""
    return shutil.which(name) or shutil.which(name, path="/usr/local/sbin:/usr/sbin")


class Server:
    scheme = ""
    stop_s = 15.0
    """How long it may take to stop before it is killed."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return f"{self.scheme}://127.0.0.1:{self.port}"

    def command(self) -> list[str]:
        """Write the server's settings, and return its command line."""
        raise NotImplementedError

    def answers(self) -> None:
        """Raise OSError unless the server is ready."""
        socket.create_connection(("127.0.0.1", self.port), 1).close()

    def start(self) -> None:
        try:
            self.launch()
            self.wait_until_ready()
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def launch(self) -> None:
        command = self.command()
        # In a group of their own, Ctrl-C reaches these two only through us, after the daemon has stopped.
        self._guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0)
        with (self.folder / "server.log").open("ab") as output:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=self._guard.pid
            )

    def wait_until_ready(self) -> None:
        process, deadline = self.process, time.monotonic() + _START_S
        while process and process.poll() is None and time.monotonic() < deadline:
            try:
                return self.answers()
            except OSError:
                time.sleep(0.02)
        said = (self.folder / "server.log").read_text(errors="replace")
        raise OSError(f"{type(self).__name__} did not start: {said[-1000:]}")

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self.process:
            self.process.send_signal(how)
            try:
                self.process.wait(self.stop_s)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
            self.process = None
        if self._guard:
            self._guard.communicate(b"\n")
            self._guard = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Mosquitto(Server):
    """A broker that keeps its queues through a restart."""

    scheme = "mqtt"

    def __init__(self, folder: Path, settings: str = "allow_anonymous true") -> None:
        super().__init__(folder)
        self.settings = settings

    @staticmethod
    def installed() -> bool:
        return find_program("mosquitto") is not None

    def command(self) -> list[str]:
        # Started as root, it would become a user who cannot write to our folder.
        user = f"user {pwd.getpwuid(0).pw_name}" if os.geteuid() == 0 else ""
        file = self.folder / "mosquitto.conf"
        file.write_text(
            f"{user}\nlistener {self.port} 127.0.0.1\npersistence true\npersistence_location {self.folder}/\n"
            f"max_queued_messages 0\nset_tcp_nodelay true\n{self.settings}\n"
        )
        return [find_program("mosquitto") or "mosquitto", "-c", str(file)]


class EmbeddedBroker(Server):
    """amqtt, for a demo on a machine without Mosquitto. It keeps nothing through a restart."""

    scheme = "mqtt"

    def command(self) -> list[str]:
        return [sys.executable, "-m", "agewatch_simulators.embedded_broker", str(self.port)]


class InfluxDB(Server):
    """InfluxDB 1.x, with usage reporting off."""

    scheme = "http"

    def __init__(self, folder: Path, http_settings: str = "", data_settings: str = "") -> None:
        super().__init__(folder)
        self.http_settings, self.data_settings = http_settings, data_settings

    @staticmethod
    def installed() -> bool:
        program = find_program("influxd")
        return program is not None and b" v1." in subprocess.run([program, "version"], capture_output=True).stdout

    def command(self) -> list[str]:
        file = self.folder / "influxdb.conf"
        # Debian's build calls the setting reporting-enabled, and upstream's reporting-disabled.
        file.write_text(
            f'reporting-disabled = true\nreporting-enabled = false\nbind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{self.folder}/meta"\n'
            f'[data]\ndir = "{self.folder}/data"\nwal-dir = "{self.folder}/wal"\nquery-log-enabled = false\n'
            f"{self.data_settings}\n[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{self.port}"\nlog-enabled = false\n{self.http_settings}\n'
        )
        return [find_program("influxd") or "influxd", "run", "-config", str(file)]

    def answers(self) -> None:
        open_local(f"{self.url}/ping")


def open_local(url: str, data: bytes | None = None, timeout_s: float = 30) -> bytes:
    """Fetch from a server on this machine, past any proxy that the environment names."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, data, timeout_s) as response:
        return bytes(response.read())
