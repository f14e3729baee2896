"""The same readings twice: once undisturbed, and once out of order through every fault that we can make.

Each round has one fault and ends in SIGKILL. Nothing is sent again after a fault, except that a command that was killed
is run again, so a reading that was acknowledged and then lost would be missing at the end.
"""

import asyncio
import contextlib
import os
import random
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from email.utils import parsedate_to_datetime
from http.client import HTTPConnection
from pathlib import Path

from agewatch.store import alarms as store_alarms
from agewatch.store import cursors, inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading
from agewatch_simulators.links import Pty
from agewatch_simulators.servers import InfluxDB, Mosquitto
from tests.faults import dying, stations, workload
from tests.faults.damage import TABLES, damage
from tests.faults.relay import Relay
from tests.harness import T0, Database, Rig, assert_alike, publish, wait_for
from tests.influx_proxy import InfluxProxy

INFLUX_ANSWERS = [401, 413, 429, 500, "slow", "drop", "half"]
# InfluxDB mixes up the versions of a point that lie in several of its files: see tests/benchmarks/overwrites.py.
NO_FILES = 'cache-snapshot-memory-size = "4g"\ncache-max-memory-size = "5g"\ncache-snapshot-write-cold-duration = "1h"'
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


def of_asset(points, name):
    return [row for rows in points.values() for row in rows if row["asset"] == name]


class Run:
    def __init__(self, stack, folder, server, chance, kinds):
        self.chance, self.server, self.events = chance, server, Counter()
        self.database = Database(server, folder.name)
        self.database.create_with_long_shards()
        self.broker = stack.enter_context(Mosquitto(folder / "mosquitto"))
        self.relay = stack.enter_context(Relay(self.broker.port))
        self.front = stack.enter_context(InfluxProxy(self.database))
        self.line = stack.enter_context(Pty(folder / "tty"))
        self.lines, self.files = [], []
        self.entries, self.ids = [], []
        """The arguments of each entry in the logbook, and the id that it got. An undo has its entry's place here."""
        sources = f'[[sources]]\nkind = "mqtt"\nurl = "{self.relay.url}"\nkeepalive = "2s"\n'
        sources += f'[[sources]]\nkind = "serial"\nport = "{self.line.path}"\n'
        self.site, self.station_sources = (sources, workload.ASSETS + stations.assets(kinds)), ""
        self.rig = stack.enter_context(Rig(folder))
        self.connect("")
        self.rig.start()
        self.rig.stop()

    def connect(self, station_sources):
        """Write the site file with these sources after the others, for the next start."""
        self.station_sources = station_sources
        self.rig.configure(station_sources.join(self.site), influx=self.front)

    def outcome(self):
        """Return the results and the points once the broker's queue has run dry."""
        self.rig.start()
        publish(self.broker, [("agewatch/end", {"x": 1})])
        status = self.rig.wait(
            lambda status: status["quarantined_by_reason"].get("unknown_asset") and status["influxdb"]["caught_up"], 600
        )
        self.rig.stop()
        return {name: asset | {"ratings": None} for name, asset in status["assets"].items()}, self.points()

    def points(self):
        points = {}
        for kind in workload.KINDS:
            # A field that was written once and deleted again stays behind as an empty column.
            rows = [
                {k: v for k, v in row.items() if v is not None} for row in self.database.query(f"SELECT * FROM {kind}")
            ]
            points[kind] = sorted(rows, key=lambda row: (row["asset"], row.get("bar", ""), row.get("aspect", "")))
        return points

    def damage_each_table(self):
        """Damage a record of each table in turn. That must show, and cost nothing but the record's own asset."""
        rig, data = self.rig, self.rig.folder / "data"
        results, points = self.outcome()
        alarms = [alarm["id"] for alarm in rig.status()["alarms"]]
        assert rig.cli("backup", backup := rig.folder / "backup.db").code == 0
        for table in TABLES:
            with Store(data) as store:
                inbox.append(store, Batch([Reading("unknown", "load_a", T0, 1.0)]), T0)
                with store.writing():
                    store_alarms.add_sensors(store, [("t1", "compression_set_pct")])
                    cursors.forget_destination(store)
            self.database.query("DROP SERIES FROM /.*/")
            owner = damage(data, table, self.chance)
            # A damaged alarm is dropped. One of silence, or of readings long past, is not raised again at once.
            alarms = [key for key in alarms if key != owner]
            rig.start()
            status = rig.wait(lambda now: any(a["name"] == "fault" and a["notified"] for a in now["alarms"]))
            assert status["faults"], table
            assert "fault" in self.get("/healthz")[1], table
            spared = results.keys() - {owner} if table in ("blocks", "logbook") else results.keys()
            status = rig.wait(lambda now: now["influxdb"]["caught_up"])
            points_now = self.points()
            for name in spared:
                if not status["assets"][name]["problem"]:
                    keys = results[name].keys() - {"ratings", "quarantined", "quarantined_by_reason"}
                    assert_alike(*({key: one[name][key] for key in keys} for one in (status["assets"], results)), table)
                    assert_alike(*(of_asset(one, name) for one in (points_now, points)), table)
            assert {key for key in alarms if key.split("/")[0] in spared} <= {a["id"] for a in status["alarms"]}, table
            assert rig.cli("repair", "--from", backup, "--give-up").code == 0
            rig.wait(lambda now: not now["faults"] and now["influxdb"]["caught_up"])
            rig.stop()
            self.events["damaged records"] += 1
        assert_alike(self.points(), points)

    def get(self, path):
        with contextlib.closing(HTTPConnection("127.0.0.1", self.rig.port)) as link:
            link.request("GET", path)
            return (response := link.getresponse()).headers, response.read().decode()

    def send_lines(self, lines):
        """Send serial lines, and wait for their commit, at which the promise to a device that only pushes begins."""
        self.lines += lines
        asyncio.run(self.line.write(b"".join(lines)))
        self.rig.wait(lambda status: (t2 := status["assets"]["t2"])["readings"] + t2["quarantined"] == len(self.lines))

    def dying_program(self, moment, count):
        return [sys.executable, dying.__file__, moment, str(count)]

    def kill_command(self, moment, *arguments):
        command = [*self.dying_program(moment, 1), *arguments, "-c", self.rig.config]
        with (self.rig.folder / "commands.log").open("ab") as log:
            if self.rig.forks:
                process = self.rig.forks.start(command[1:], log, dict(os.environ))
            else:
                process = subprocess.Popen(command, stdout=log, stderr=log)
        assert process.wait(90) == -signal.SIGKILL

    def random_kill(self, messages):
        publish(self.broker, messages[::2])
        self.rig.launch(cold=True)
        # From before the store is opened until the backlog is well under way.
        time.sleep(self.chance.uniform(0.3, 1.0))
        publish(self.broker, messages[1::2])

    def aimed_kill(self, messages, moment):
        publish(self.broker, messages)
        self.rig.launch(program=self.dying_program(moment, 1))
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.rig.process.wait(15)
            self.events[f"killed while {moment}"] += 1

    def broker_restart(self, messages):
        self.rig.start()
        publish(self.broker, messages)
        self.broker.stop()
        self.broker.start()
        self.rig.wait(lambda status: status["sources"][0]["connected"])

    def half_open_connection(self, messages):
        self.rig.start()
        since = self.rig.status()["sources"][0]["since"]
        publish(self.broker, messages[::2])
        self.relay.go_silent()
        publish(self.broker, messages[1::2])
        self.rig.wait(lambda status: status["sources"][0]["connected"] and status["sources"][0]["since"] != since)

    def influxdb_down(self, messages):
        self.rig.start()
        self.server.stop(self.chance.choice([signal.SIGTERM, signal.SIGKILL]))
        publish(self.broker, messages)
        self.rig.wait(lambda status: status["influxdb"]["problem"])
        self.server.start()

    def influxdb_refusals(self, messages):
        self.front.faults += self.chance.sample(INFLUX_ANSWERS, len(INFLUX_ANSWERS))
        self.rig.start()
        rest = list(messages)
        while self.front.faults and rest:
            publish(self.broker, [rest.pop()])
            time.sleep(0.1)
        publish(self.broker, rest)

    def full_disk(self, messages):
        self.rig.start()
        resource.prlimit(self.rig.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        publish(self.broker, messages)
        wait_for(lambda: "Nothing is acknowledged" in (self.rig.status()["store"]["problem"] or ""))
        if self.chance.random() < 0.5:
            resource.prlimit(self.rig.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            self.rig.wait(lambda status: status["store"]["connected"])

    def clock_steps(self, messages):
        assert FAKETIME, "install faketime"
        (clock := self.rig.folder / "clock").write_text("+0")
        env = {"TIMESTAMP_FILE": str(clock), "CACHE_DURATION": "1", "DONT_FAKE_MONOTONIC": "1"}
        # With libfaketime's workaround for timed waits, a busy daemon stalls for tens of seconds.
        env["FORCE_MONOTONIC_FIX"] = "0"
        # A station's answers are dated by this clock, and would stay in the store years ahead. Its events wait.
        station_sources = self.station_sources
        self.connect("")
        self.rig.start(env={f"FAKETIME_{key}": value for key, value in env.items()} | {"LD_PRELOAD": str(FAKETIME)})
        self.connect(station_sources)
        for part, years in enumerate([-30, 3]):
            clock.with_suffix(".new").write_text(f"{years:+}y")
            clock.with_suffix(".new").replace(clock)
            wait_for(lambda years=years: round((self.daemons_clock() - time.time()) / (365 * 86400)) == years)
            publish(self.broker, messages[part::2])
            self.send_lines(workload.serial_lines(self.chance, len(self.lines), 1))
        wait_for(lambda: not self.rig.status()["quarantined_by_reason"].get("future"))

    def daemons_clock(self):
        return parsedate_to_datetime(self.get("/api/status")[0]["Date"]).timestamp()

    def serial_line_pulled(self, messages):
        self.rig.start()
        publish(self.broker, messages)
        before, after = (workload.serial_lines(self.chance, len(self.lines) + first, 50) for first in (0, 50))
        self.send_lines(before)
        asyncio.run(self.line.write(after[0][:-5]))
        self.line.unplug()
        self.rig.wait(lambda status: not status["sources"][1]["connected"])
        self.line.plug()
        self.rig.wait(lambda status: status["sources"][1]["connected"])
        self.send_lines(after)

    def killed_import(self, messages):
        file = self.rig.folder / f"logger{len(self.files)}.csv"
        file.write_text(workload.logger_file(self.chance, len(self.files), 2000))
        self.files.append(file)
        if self.chance.random() < 0.5:
            self.rig.start()
        publish(self.broker, messages)
        moment = self.chance.choice(["sealing", "rewinding"])
        self.kill_command(moment, "import", file, "--asset", "c1")
        self.events["killed while importing"] += 1
        assert self.rig.cli("import", file, "--asset", "c1").code == 0
        if not self.rig.process:
            self.rig.start()

    def logbook_command(self, entry):
        return ["logbook", *(["undo", str(self.ids[entry[1]])] if entry[0] == "undo" else entry)]

    def enter(self, entry):
        self.ids.append(self.rig.cli(*self.logbook_command(entry), "--json").json()["entry"])
        self.entries.append(entry)

    def logbook(self, messages):
        """Make entries while the daemon runs and is dead, and kill the command and the daemon in an entry's rewind."""
        entries = workload.logbook_entries(self.chance, messages)
        self.chance.shuffle(entries)
        undo = ["undo", len(self.entries) + self.chance.randrange(3)]
        entries.insert(self.chance.randrange(3, len(entries)), undo)
        self.rig.start()
        publish(self.broker, messages)
        for entry in [*entries[:3], ["note", "t1", "Radiators washed"]]:
            self.enter(entry)
        self.rig.stop(signal.SIGKILL)
        for entry in entries[3:-2]:
            self.enter(entry)
        self.kill_command("making an entry", *self.logbook_command(entries[-2]))
        self.enter(entries[-2])
        self.rig.start(program=self.dying_program("following an entry", 1))
        self.enter(entries[-1])
        self.rig.process.wait(30)
        self.events.update(["kills of the daemon", "killed while making an entry", "killed while following an entry"])


FAULTS = [
    *((Run.aimed_kill, moment) for moment in dying.MOMENTS),
    *[(Run.random_kill,)] * 3,
    (Run.broker_restart,),
    (Run.half_open_connection,),
    (Run.influxdb_down,),
    (Run.influxdb_refusals,),
    (Run.full_disk,),
    (Run.clock_steps,),
    (Run.serial_line_pulled,),
    (Run.killed_import,),
    (Run.logbook,),
]


def campaign(folder, seed, rounds, kinds=tuple(stations.KINDS)):
    """Raise AssertionError unless both runs agree. Return what happened, with the numbers of readings and points.

    `kinds` are the station protocols. The undisturbed run gets their events by MQTT.
    """
    chance = random.Random(seed)
    # Enough for the transformer to seal a block in each round.
    messages = workload.messages(chance, 280 * rounds)
    batches = [[] for _ in range(rounds)]
    for number, message in enumerate(messages):
        timely = number * rounds // len(messages)
        batches[chance.randrange(timely, rounds) if chance.random() < 0.03 else timely].append(message)
        if chance.random() < 0.03:
            chance.choice(batches[timely:]).append(message)

    with contextlib.ExitStack() as stack:
        server = stack.enter_context(InfluxDB(folder / "influxdb", data_settings=NO_FILES))
        faulty = Run(stack, folder / "faulty", server, chance, kinds)
        devices = stack.enter_context(stations.Stations(kinds))
        faulty.connect(devices.sources)
        # A device's word that it has started would count as a restart if a kill made it come twice.
        devices.show_more(chance)
        devices.check_stored(faulty.rig)
        schedule = []
        for batch in batches:
            schedule = schedule or chance.sample(FAULTS, len(FAULTS))
            fault, *arguments = schedule.pop()
            devices.show_more(chance)
            fault(faulty, batch, *arguments)
            time.sleep(chance.choice([0, 0, 0.005, 0.03, 0.15]))
            assert faulty.rig.stop(signal.SIGKILL) == -signal.SIGKILL, faulty.rig.log[-3000:]
            faulty.events.update([fault.__name__.replace("_", " "), "kills of the daemon"])
        devices.check_stored(faulty.rig)
        faulty.connect("")
        results, points = faulty.outcome()
        listed = faulty.rig.cli("logbook", "--json").json()["entries"]
        assert sorted(entry["id"] for entry in listed if entry["kind"] != "import") == faulty.ids
        assert not faulty.front.faults
        assert "Traceback" not in faulty.rig.log, faulty.rig.log

        clean = Run(stack, folder / "clean", server, chance, kinds)
        for file in faulty.files:
            clean.rig.cli("import", file, "--asset", "c1")
        for entry in faulty.entries:
            clean.enter(entry)
        clean.rig.start()
        clean.send_lines(faulty.lines)
        publish(clean.broker, messages + devices.messages())
        clean.rig.stop()
        expected_results, expected_points = clean.outcome()
        faulty.damage_each_table()

    # A station's asset also has the answers to refreshes, which are dated now. Its points before them are compared.
    for kind in kinds:
        del results[kind], expected_results[kind]
    points["transformer"] = [
        row for row in points["transformer"] if row["asset"] not in kinds or row["time"] <= devices.shown[-1][0]
    ]
    sent = sum(len(payload) - 1 for _, payload in messages) + len(faulty.lines) + 2000 * len(faulty.files)
    stored = sum(asset["readings"] + asset["quarantined"] for asset in results.values())
    assert stored == sent, f"{sent} readings were sent, and {stored} are accounted for"
    assert_alike(results, expected_results)
    assert all(points.values())
    assert_alike(points, expected_points)
    counts = {"readings": sent, "points": sum(map(len, points.values())), "logbook entries": len(faulty.entries)}
    return faulty.events + Counter(counts | {"station events": len(kinds) * 2 * len(devices.shown)})
