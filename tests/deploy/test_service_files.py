import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from agewatch.site.loading import load_site
from agewatch_simulators.servers import Mosquitto
from tests.harness import MINUTE, ROOT, T0, TRANSFORMER, publish, wait_for

DEPLOY = ROOT / "deploy"
SITE = f"[assets.t1]{TRANSFORMER}"


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    text = (DEPLOY / "systemd/agewatch.service").read_text()
    (unit := tmp_path / "agewatch.service").write_text(
        text.replace("/opt/agewatch/bin", str(Path(sys.executable).parent))
    )
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verdict.returncode, [line for line in verdict.stderr.splitlines() if "agewatch" in line]) == (0, [])
    # Exposure runs from 0 to 100; a unit with no hardening scores over 90.
    exposure = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=25", unit], capture_output=True
    )
    assert exposure.returncode == 0, exposure.stdout.decode()


def test_the_daemon_tells_systemd_that_it_is_ready_alive_and_stopping(rig, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0agewatch-test-{rig.port}")
        manager.settimeout(60)
        rig.configure(SITE).launch({"NOTIFY_SOCKET": f"@agewatch-test-{rig.port}", "WATCHDOG_USEC": "600000"})
        assert manager.recv(100) == b"READY=1"
        assert rig.status()["daemon"]["running"]
        assert [manager.recv(100), manager.recv(100)] == [b"WATCHDOG=1"] * 2
        rig.stop()
        wait_for(lambda: manager.recv(100) == b"STOPPING=1")


def test_the_compose_file_validates_only_once_passwords_are_made(tmp_path, monkeypatch):
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy", ignore=shutil.ignore_patterns(".env")) / "compose"
    command, env = ["docker-compose", "-f", "compose.yaml", "config"], {"PATH": os.environ["PATH"]}
    assert "passwords.sh" in subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stderr
    subprocess.run([folder / "passwords.sh"], check=True)
    services = yaml.safe_load(subprocess.check_output(command, cwd=folder, env=env))["services"]

    mounted = [volume.split(":")[0] for service in services.values() for volume in service["volumes"]]
    assert all(Path(source).exists() for source in mounted if source.startswith("/"))
    for name, value in services["agewatch"]["environment"].items():
        monkeypatch.setenv(name, value)
    site = load_site(folder / "site/site.toml")
    assert site.sources[0].login == ("agewatch", services["mosquitto"]["environment"]["AGEWATCH_PASSWORD"])
    assert site.influxdb.password.get_secret_value() == services["influxdb"]["environment"]["INFLUXDB_USER_PASSWORD"]


def test_the_shipped_broker_settings_keep_a_long_queue_through_a_kill(rig, tmp_path):
    shipped = (DEPLOY / "mosquitto/agewatch.conf").read_text().replace("autosave_interval 10", "autosave_interval 1")
    with Mosquitto(tmp_path / "mosquitto", f"allow_anonymous true\n{shipped}") as broker:
        rig.configure(SITE, broker).start()
        rig.stop()
        publish(broker, [("agewatch/t1", {"time": T0 + n * MINUTE, "hot_spot_c": 110}) for n in range(3000)])
        saved = broker.folder / "mosquitto.db"
        wait_for(lambda: saved.exists() and saved.read_bytes().count(b"hot_spot_c") == 3000)
        broker.stop(signal.SIGKILL)
        broker.start()
        rig.start()
        assert rig.settled("t1", 3000)["aged_h"] == pytest.approx(2999 / 60)


@pytest.mark.parametrize("path", sorted(DEPLOY.glob("examples/*.toml")), ids=lambda path: path.name)
def test_the_example_sites_are_valid(path):
    assert load_site(path).assets
