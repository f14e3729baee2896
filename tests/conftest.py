import contextlib
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from agewatch import logs
from agewatch_simulators.servers import InfluxDB, Mosquitto
from tests.forking import ForkServer
from tests.harness import Database, Rig

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Left alone, structlog prints into the output of the commands that tests run.
logs.configure("info")

for name in [name for name in os.environ if name.startswith("AGEWATCH_")]:
    del os.environ[name]


def pytest_collection_modifyitems(items):
    """Start the longest test first, so that the others run beside it."""
    items.sort(key=lambda item: item.path.name != "test_campaign.py")


def pytest_collection_finish():
    """The tests and what they import last to the end, so the garbage collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def fork_server():
    with contextlib.closing(ForkServer()) as Rig.forks:
        yield


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path / "site") as rig:
        yield rig


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture(scope="session")
def shared_influx(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture
def influx(shared_influx, tmp_path):
    """A database of the test's own, on a real InfluxDB that no test stops."""
    return Database(shared_influx, tmp_path.name)
