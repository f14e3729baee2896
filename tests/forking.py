"""Starting a daemon as a fork of a process that has already imported it.

Importing is most of what a daemon costs a test. A fork is still a process of its own, with its own environment,
signals and exit status. Each has a parent that waits for it, and sends back its process id and then that status.
"""

import contextlib
import gc
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

_MESSAGE_BYTES = 1 << 17


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, link):
        self._link, self.pid, self.returncode = link, int(link.recv(32)), None

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._link], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
            with self._link:
                self.returncode = int(self._link.recv(32))
        return self.returncode

    def send_signal(self, how):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, how)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


class ForkServer:
    """It starts when it is first needed."""

    def __init__(self):
        self._link = self._process = None

    def start(self, arguments, log, env):
        """Run what `python` would with these arguments: a script, or `-m` and a module."""
        if not self._process:
            self._link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with theirs:
                self._process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs)
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([list(map(str, arguments)), env, str(Path.cwd())]).encode()
        with theirs:
            socket.send_fds(self._link, [request], [log.fileno(), theirs.fileno()])
        return Forked(ours)

    def close(self):
        """Wait for it, so that `time` counts what the daemons have used."""
        if self._process:
            self._link.close()
            self._process.wait(60)


def _import_the_daemon():
    # As the command line does, before NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    kinds, sources = pkgutil.resolve_name("agewatch.assets:KINDS"), "agewatch_drivers.mqtt.source"
    for name in ("agewatch.cli.run", "agewatch.web.server", "agewatch.alarms.live", sources, *kinds.values()):
        pkgutil.resolve_name(name)
    gc.freeze()


def _serve():
    """Return a request and its log in each fork. In the server itself, exit once the tests have hung up."""
    link = socket.socket(fileno=os.dup(0))
    while True:
        request, files, *_ = socket.recv_fds(link, _MESSAGE_BYTES, 2)
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG if request else 0)[0]:
                pass
        if not request:
            sys.exit()
        log, reply = files
        if not os.fork():
            link.close()
            if pid := os.fork():
                _watch(pid, reply)
            os.close(reply)
            return json.loads(request), log
        os.close(log)
        os.close(reply)


def _watch(pid, reply):
    try:
        os.write(reply, b"%d" % pid)
        os.write(reply, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _become(request, log):
    arguments, env, folder = request
    nothing = os.open(os.devnull, os.O_RDONLY)
    for source, target in ((nothing, 0), (log, 1), (log, 2)):
        os.dup2(source, target)
    os.close(nothing)
    os.close(log)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    is_module = arguments[0] == "-m"
    sys.argv = arguments[1:] if is_module else arguments
    (runpy.run_module if is_module else runpy.run_path)(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _import_the_daemon()
    _become(*_serve())
