"""What the benchmarks share: a process's cost, a load generator, and the way that results are printed."""

import json
import random
import socket
import statistics
import threading
import time
from pathlib import Path

from tests.harness import TRANSFORMER


def cpu_s(pid):
    """Return the CPU time of all of a process's threads, dead ones included."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def peak_mb(pid):
    (line,) = [line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM")]
    return int(line.split()[1]) * 1024 / 1e6


def timed(call):
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def median_of(repeats, measure):
    """Return the median of each key over several runs of `measure`."""
    runs = [measure() for _ in range(repeats)]
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def show(work, result, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {work} | {result} | {target} | {verdict} |", flush=True)


def fleet(count):
    return "".join(f"[assets.t{number}]{TRANSFORMER}" for number in range(count))


def messages(count, assets, time_of):
    """Yield topics and payloads of three noisy values, for each asset in turn. `time_of` gives Unix seconds."""
    chance = random.Random(0)
    for number in range(count):
        values = {
            "time": time_of(number),
            "load_a": round(chance.gauss(700, 5), 1),
            "top_oil_c": round(chance.gauss(55, 0.2), 1),
            "ambient_c": round(chance.gauss(18, 0.2), 1),
        }
        yield f"agewatch/t{number % assets}", json.dumps(values)


class Generator:
    """Publishes small QoS 1 messages from a bare socket, so that making the load takes little of the machine."""

    def __init__(self, broker):
        self.link = socket.create_connection(("127.0.0.1", broker.port))
        self.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.link.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self.sent = 0
        self.reader = threading.Thread(target=self._discard_acknowledgements)
        self.reader.start()

    def _discard_acknowledgements(self):
        while self.link.recv(65536):
            pass

    def send(self, topic, payload):
        body = len(topic).to_bytes(2) + topic.encode() + (self.sent % 65535 + 1).to_bytes(2) + payload.encode()
        assert len(body) < 128
        self.link.sendall(bytes((0x32, len(body))) + body)
        self.sent += 1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # The broker hangs up once it has worked through to the DISCONNECT.
        self.link.sendall(b"\xe0\x00")
        self.reader.join(300)
        self.link.close()
