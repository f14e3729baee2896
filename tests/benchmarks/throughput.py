"""MQTT through to InfluxDB, beside the usual script: a backlog, a steady stream, many assets, and idleness."""

import contextlib
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from agewatch_simulators.servers import InfluxDB, Mosquitto
from tests.benchmarks.measuring import Generator, cpu_s, fleet, median_of, messages, peak_mb, show
from tests.harness import ROOT, T0, Database, Rig, wait_for
from tests.influx_proxy import InfluxProxy

BACKLOG = 100_000
STEADY_S = 20


class Contender:
    """agewatch or the peer, between a broker of its own and a real InfluxDB behind a front that notes arrivals."""

    def __init__(self, stack, server, peer, assets):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.peer, self.process = peer, None
        self.database = Database(server, folder.name)
        self.database.query(f'CREATE DATABASE "{folder.name}"')
        stack.callback(self.database.query, f'DROP DATABASE "{folder.name}"')
        self.broker = stack.enter_context(Mosquitto(folder / "mosquitto"))
        self.front = stack.enter_context(InfluxProxy(self.database, token="none"))
        self.front.on_written = self._note
        self.points, self.writes, self.lock = 0, [], threading.Lock()
        self.rig = stack.enter_context(Rig(folder).configure(fleet(assets), self.broker, self.front))
        stack.callback(self.stop)

    def _note(self, body):
        with self.lock:
            stamps = [int(line.rpartition(b" ")[2]) for line in body.split(b"\n") if line.startswith(b"transformer,")]
            self.writes.append((time.time(), np.array(stamps) / 1e9))
            self.points += len(stamps)

    def start(self):
        if self.peer:
            arguments = [str(self.broker.port), self.front.url, self.database.name]
            command = [sys.executable, "-m", "tests.benchmarks.peer_script", *arguments]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT)
            self.process.stdout.readline()
        else:
            # Asking for the status would add to the cost that is being measured.
            connected = f'"{self.broker.url}"'
            before = self.rig.log.count(connected) if self.rig.log_file.exists() else 0
            self.rig.launch()
            self.process = self.rig.process
            wait_for(lambda: self.rig.log.count(connected) > before, 300)

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()
            self.process = self.rig.process = None

    def wait_for_points(self, count):
        wait_for(lambda: self.points >= count, 900)
        spent = cpu_s(self.process.pid)
        assert self.database.query("SELECT count(aged_h) FROM transformer")[0]["count"] == count
        return spent


def backlog(server, peer, count=BACKLOG, assets=100):
    with contextlib.ExitStack() as stack:
        contender = Contender(stack, server, peer, assets)
        for _ in range(2):
            contender.start()
            start_up_s = cpu_s(contender.process.pid)
            contender.stop()
        with Generator(contender.broker) as generator:
            for message in messages(count, assets, lambda number: T0 // 10**6 + number // assets * 60):
                generator.send(*message)
        contender.start()
        spent = contender.wait_for_points(count) - start_up_s
        return {"rate": count / spent, "mb": peak_mb(contender.process.pid), "start_up_s": start_up_s}


def steady(server, peer, assets=100, rate=1000, seconds=STEADY_S):
    with contextlib.ExitStack() as stack:
        contender, count = Contender(stack, server, peer, assets), rate * seconds
        contender.start()
        before, started = cpu_s(contender.process.pid), time.monotonic()
        with Generator(contender.broker) as generator:
            for number, message in enumerate(messages(count, assets, lambda _: round(time.time(), 6)), 1):
                generator.send(*message)
                time.sleep(max(started + number / rate - time.monotonic(), 0))
        spent = contender.wait_for_points(count) - before
        delays = np.concatenate([arrived - stamps for arrived, stamps in contender.writes])
        return {"rate": count / spent, "p99_s": np.percentile(delays, 99), "mb": peak_mb(contender.process.pid)}


def idle(server, assets, seconds=20):
    with contextlib.ExitStack() as stack:
        contender = Contender(stack, server, False, assets)
        contender.start()
        with Generator(contender.broker) as generator:
            for message in messages(assets, assets, lambda _: round(time.time())):
                generator.send(*message)
        contender.wait_for_points(assets)
        time.sleep(10)
        before = cpu_s(contender.process.pid)
        time.sleep(seconds)
        return 100 * (cpu_s(contender.process.pid) - before) / seconds


def side_by_side(work, server, measure, repeats, target):
    def both():
        ours, theirs = measure(server, False), measure(server, True)
        return ours | {f"peer_{key}": value for key, value in theirs.items()} | {"ratio": ours["rate"] / theirs["rate"]}

    found = median_of(repeats, both)
    rates = f"{found['rate']:,.0f} against {found['peer_rate']:,.0f} messages a CPU-second"
    show(work, f"{found['ratio']:.2f}× ({rates})", f"at least {target}×", found["ratio"] >= target)
    return found


def main(repeats=3):
    with tempfile.TemporaryDirectory() as folder, InfluxDB(Path(folder)) as server:
        small = side_by_side("MQTT backlog to InfluxDB", server, backlog, repeats, 2.5)
        live = side_by_side("Steady 1,000 messages a second", server, steady, repeats, 1.5)
        show("99 % in InfluxDB within", f"{live['p99_s']:.2f} s", "2 s", live["p99_s"] <= 2)
        large = backlog(server, False, 10 * BACKLOG)
        memory = (
            f"{live['mb']:.0f} MB steady, {small['mb']:.0f} MB in the backlog, {large['mb']:.0f} MB in ten times it"
        )
        show("Peak memory, 100 assets", memory, "90 and 100 MB", live["mb"] <= 90 and large["mb"] <= 100)
        show("Idle CPU, 100 assets", f"{idle(server, 100):.2f} % of a core")
        for assets in (1000, 10_000):
            found, flow = backlog(server, False, assets=assets), steady(server, False, assets, assets // 60 + 1, 60)
            if assets == 10_000:
                ratio = found["rate"] / small["rate"]
                show("Backlog over 10,000 assets, beside that over 100", f"{ratio:.2f}", "at least 0.5", ratio >= 0.5)
            show(
                f"{assets:,} assets",
                f"start-up {found['start_up_s']:.1f} CPU-s; backlog {found['rate']:,.0f} messages a CPU-second; "
                f"{100 * assets / 60 / flow['rate']:.0f} % of a core at a message a minute each, 99 % within "
                f"{flow['p99_s']:.1f} s; {max(found['mb'], flow['mb']):.0f} MB; idle {idle(server, assets):.1f} %",
            )


if __name__ == "__main__":
    main()
