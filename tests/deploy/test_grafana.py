"""Grafana cannot be installed here, so its variables are filled in as it would, and the queries go to InfluxDB."""

import json
import runpy
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest
import yaml

from tests.harness import ROOT, Database, wait_for

GRAFANA = ROOT / "deploy/grafana"
DASHBOARDS = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in GRAFANA.glob("dashboards/*.json")}


def test_the_dashboards_are_those_that_their_source_gives_and_use_the_provisioned_data_source():
    source = runpy.run_path(GRAFANA / "generate.py")
    assert source["dashboards"]() == DASHBOARDS
    (provisioned,) = yaml.safe_load((GRAFANA / "provisioning/datasources/agewatch.yaml").read_text())["datasources"]
    assert source["SOURCE"] == {key: provisioned[key] for key in ("type", "uid")}


def unanswered(database, dashboard):
    """Return the queries that give no value for one of their columns."""
    period = dashboard["time"]["from"].removeprefix("now-")
    days = int(period[:-1]) * {"d": 1, "y": 365}[period[-1]]
    values = {"$timeFilter": f"time >= now() - {days}d AND time <= now()", "$__interval": f"{days}m"}
    empty = []

    def ask(query):
        for name, value in values.items():
            query = query.replace(name, value)
        rows = database.query(query)
        if not rows or any(all(row[column] is None for row in rows) for column in rows[0]):
            empty.append(query)
        return rows

    for variable in dashboard["templating"]["list"]:
        values[f"${variable['name']}"] = f"({'|'.join(row['value'] for row in ask(variable['query']))})"
    for item in [target for panel in dashboard["panels"] for target in panel["targets"]] + dashboard["annotations"][
        "list"
    ]:
        ask(item["query"])
    return empty


@pytest.fixture
def demo_database(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "agewatch", "demo", "--dir", tmp_path / "demo"], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            assert any(line.startswith("Playing") for line in demo.stdout)
            yield Database(SimpleNamespace(**tomllib.loads((tmp_path / "demo/site.toml").read_text())["influxdb"]))
        finally:
            demo.terminate()
            demo.communicate()


def test_every_query_returns_data_from_the_demo(demo_database):
    empty = []

    def all_answered():
        empty[:] = [query for dashboard in DASHBOARDS.values() for query in unanswered(demo_database, dashboard)]
        return not empty

    wait_for(lambda: demo_database.query("SHOW DATABASES")[-1:] == [{"name": "agewatch"}])
    wait_for(all_answered, 120, lambda: "\n".join(empty))
