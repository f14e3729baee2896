"""Driving the product as a user does, and the shortest way to a model's results."""

import contextlib
import io
import json
import math
import os
import resource
import signal
import subprocess
import sys
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlencode

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from agewatch.cli import main
from agewatch.ledger.replay import Progress, advance, report
from agewatch.site.loading import build_site
from agewatch_drivers.readings import Series
from agewatch_simulators.servers import free_port, open_local

ROOT = Path(__file__).parent.parent
T0 = 1_767_225_600_000_000  # 2026-01-01T00:00:00Z
MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR

TRANSFORMER = """
kind = "transformer"
cooling = "ONAF"
rated_current_a = 1000
top_oil_rise_k = 52
hot_spot_gradient_k = 26
loss_ratio = 6
"""


def reference(name):
    """Return a file of published figures. The README beside them gives the sources."""
    return ROOT / "tests" / "reference" / name


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set ../shared/data/{name} is not here")
    return path


def wait_for(condition, seconds=60, what=""):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what or condition}"
        time.sleep(0.05)
    return value


def assert_alike(found, expected, where=""):
    """Compare JSON values, numbers within rounding."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), (where, found.keys() ^ expected.keys())
        for key in expected:
            assert_alike(found[key], expected[key], f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_alike(*pair, f"{where}/{index}")
    elif isinstance(expected, float):
        assert math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-12), (where, found, expected)
    else:
        assert found == expected, (where, found, expected)


def site_of(toml, folder=Path()):
    return build_site(tomllib.loads(toml), folder / "site.toml")


def model_of(table):
    return site_of(f"[assets.a]\n{table}").assets["a"]


def fold(model, **channels):
    """Fold (times, values) for each channel in one step, and return the report and the rows."""
    block = {channel: Series.of(*columns) for channel, columns in channels.items()}
    progress, rows, _ = advance(model, Progress(model.state_type()), block)
    return report(model, progress), rows


class Result(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def cli(*arguments):
    """Run a command in this process, which is much quicker than starting another."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.object(sys, "argv", ["agewatch", *map(str, arguments)]),
        mock.patch("agewatch.logs.configure"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return Result(ended.value.code or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def refusal_under_caps(*arguments):
    """Return the one message with which a command, held to 600 MB and 15 CPU-seconds, refuses its input."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (600 << 20, 600 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (15, 15))

    ended = subprocess.run(
        [sys.executable, "-m", "agewatch", *arguments], capture_output=True, text=True, preexec_fn=cap
    )
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1), ended.stderr
    return ended.stderr


class Rig:
    """A site folder, and a real daemon on it."""

    forks = None
    """Under pytest, a `ForkServer`. Benchmarks have none, so they measure a daemon that starts as a user's does."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.config = folder / "site.toml"
        self.log_file = folder / "daemon.log"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)

    def configure(self, toml, broker=None, influx=None):
        text = toml
        if "[http]" not in toml:
            text += f'\n[http]\nlisten = "127.0.0.1:{self.port}"\n'
        if broker:
            text += f'\n[[sources]]\nkind = "mqtt"\nurl = "{broker.url}"\n'
        if influx:
            text += f'\n[influxdb]\nurl = "{influx.url}"\ndatabase = "{influx.name}"\n'
        self.config.write_text(text, encoding="utf-8")
        return self

    def cli(self, *arguments):
        return cli(*arguments, "-c", self.config)

    def import_text(self, text, asset, *options):
        file = self.folder / "import.csv"
        file.write_text(text, encoding="utf-8")
        return self.cli("import", file, "--asset", asset, *options)

    def launch(self, env=None, program=(sys.executable, "-m", "agewatch"), cold=False, **popen):
        """Start a new interpreter if `cold`, or if anything is asked for that a fork would come too late for."""
        command, env = [*program, "run", "-c", self.config], env or {}
        cold = cold or popen or program[0] != sys.executable or any(not name.startswith("AGEWATCH_") for name in env)
        with self.log_file.open("ab") as log:
            if self.forks and not cold:
                self.process = self.forks.start(command[1:], log, os.environ | env)
            else:
                self.process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | env, **popen)

    def start(self, connected=True, env=None, **popen):
        """Start the daemon, and wait until it answers and, if `connected`, until every source is."""
        self.launch(env, **popen)
        self.wait(lambda status: not connected or all(source["connected"] for source in status["sources"]))

    def stop(self, how=signal.SIGTERM):
        process, self.process = self.process, None
        if process:
            process.send_signal(how)
            return process.wait(30)
        return None

    @property
    def log(self):
        return self.log_file.read_text()

    def status(self):
        """Return the status from the daemon if it is running, and otherwise from the command."""
        if self.process:
            return json.loads(open_local(f"{self.url}/api/status"))
        return self.cli("status", "--json").json()

    def wait(self, condition, seconds=90):
        """Return the daemon's first status that is up to date and meets the condition."""
        latest = None

        def check():
            nonlocal latest
            assert self.process.poll() is None, self.log
            with contextlib.suppress(OSError):
                latest = self.status()
                return all(a["up_to_date"] or a.get("problem") for a in latest["assets"].values()) and condition(latest)

        wait_for(check, seconds, lambda: f"a status other than {latest}\n{self.log[-3000:]}")
        return latest

    def settled(self, asset, readings):
        """Return an asset's status once it has so many readings, and InfluxDB, if there is one, has caught up."""
        return self.wait(
            lambda status: (
                status["assets"][asset]["readings"] == readings and status["influxdb"]["caught_up"] is not False
            )
        )["assets"][asset]


class Database:
    def __init__(self, server, name="agewatch"):
        self.url = server.url
        self.name = name

    def query(self, statement):
        """Return the rows of all series as dicts, with times in microseconds."""
        body = urlencode({"db": self.name, "q": statement, "epoch": "u"}).encode()
        result = json.loads(open_local(f"{self.url}/query", body))["results"][0]
        assert "error" not in result, result
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]

    def create_with_long_shards(self):
        """By default InfluxDB opens files and an index for each week, which is most of what a long history costs."""
        self.query(f'CREATE DATABASE "{self.name}" WITH SHARD DURATION 104w')

    def last(self, measurement, asset, field="aged_h"):
        return self.query(f'SELECT last("{field}") FROM "{measurement}" WHERE asset = \'{asset}\'')[0]["last"]

    def by_asset(self, measurement):
        found = defaultdict(list)
        for row in self.query(f'SELECT * FROM "{measurement}"'):
            found[row["asset"]].append(row)
        return found


def publish(broker, messages, retain=False, prepare=None):
    """Publish (topic, payload) pairs at QoS 1, and return once the broker has them. Dicts and lists become JSON."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = 200
    if prepare:
        prepare(client)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        sent = []
        for topic, payload in messages:
            body = json.dumps(payload) if isinstance(payload, dict | list) else payload
            sent.append(client.publish(topic, body, 1, retain))
            # paho looks through all waiting messages at each acknowledgement, so few may wait.
            if len(sent) > 150:
                sent[-150].wait_for_publish(60)
        for receipt in sent:
            receipt.wait_for_publish(60)
            assert receipt.is_published()
    finally:
        client.disconnect()
        client.loop_stop()
