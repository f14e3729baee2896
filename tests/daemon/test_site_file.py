import re

import pytest

from agewatch.site.loading import load_site
from tests.harness import ROOT, TRANSFORMER, cli

ASSET = f"[assets.t1]{TRANSFORMER}"
MQTT = '[[sources]]\nkind = "mqtt"\nurl = "mqtt://127.0.0.1:1"\n'


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        (ASSET + "rated_curent_a = 1", "assets.t1.rated_curent_a is not a setting. Did you mean rated_current_a?"),
        (ASSET + "max_gap = 2", "assets.t1.max_gap is wrong: 2 is not a length of time"),
        (ASSET + 'max_gap = "0s"', "assets.t1.max_gap must be longer than zero"),
        (ASSET + "rated_mva = -1", "assets.t1.rated_mva must be greater than 0"),
        (ASSET + "rated_mva = nan", "assets.t1.rated_mva must be a finite number"),
        (ASSET + "rated_mva = true", "assets.t1.rated_mva must be a number"),
        (ASSET + 'paper = "craft"', "assets.t1.paper must be 'upgraded' or 'kraft'"),
        (ASSET + "limits.top_oil.max = 1", "assets.t1.limits.top_oil is not a channel of this transformer. Did you"),
        (ASSET + "limits.top_oil_c.maximum = 1", "assets.t1.limits.top_oil_c.maximum is not a setting"),
        (ASSET + "stages.1.rated_mva = 5", "assets.t1.rated_mva is missing"),
        (ASSET + "hot_spot_curve = [[40, 46], [100, 110]]", "per unit"),
        (ASSET.replace("ONAF", "ONFA"), "assets.t1.cooling cannot be 'ONFA'. Did you mean"),
        ('[assets.t1]\nkind = "transfomer"', "Did you mean transformer?"),
        ("[asets.t1]", "asets is not a table of the site file. Did you mean assets?"),
        ("[daemon]", "assets is missing"),
        ("[assets.t1\n", "line 1"),
        (ASSET + '[daemon]\ntimezone = "Asia/Soul"', "Did you mean Asia/Seoul?"),
        (ASSET + '[http]\nlisten = "0.0.0.0:8470"', "Set http.password"),
        (ASSET + '[influxdb]\nurl = "127.0.0.1:8086"', "influxdb.url must look like"),
        (ASSET + '[influxdb]\nurl = "http://127.0.0.1:1"\ntoken = "hunter2"', "influxdb.bucket is missing"),
        (ASSET + '[influxdb]\nurl = "http://me:hunter2@127.0.0.1:1"', "must not hold a user"),
        (ASSET + '[sources]\nkind = "mqtt"', "[[sources]]"),
        (ASSET + MQTT.replace("mqtt://", "tcp://me:hunter2@"), "sources[0].url must look like"),
        (ASSET + MQTT + 'ca_file = "none.pem"', "none.pem is not a file"),
        (ASSET + MQTT + f'ca_file = "{"x" * 5000}"', "is not a file"),
        (ASSET + '[daemon]\ndata_dir = "~no-such-user/data"', "daemon.data_dir starts in the home folder"),
        (ASSET + '[daemon]\ndata_dir = "C:\\temp"', "daemon.data_dir must not hold control characters"),
        (ASSET + MQTT + MQTT, "both use the client_id"),
        (ASSET + '[[sources]]\nkind = "serial"', "sources[0].port is missing"),
    ],
    ids=lambda value: value[-30:],
)
def test_an_error_names_the_file_the_key_and_the_mend(tmp_path, toml, words):
    (path := tmp_path / "site.toml").write_text(toml)
    result = cli("check", "-c", path)
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert result.err.startswith(f"{path}: ")
    assert words in result.err
    assert "hunter2" not in result.err


def test_the_environment_overrides_the_file(tmp_path, monkeypatch):
    (path := tmp_path / "site.toml").write_text(
        ASSET.replace("t1", "T1") + MQTT + 'username = "me"\n[influxdb]\nurl = "http://127.0.0.1:1"\nbucket = "b"'
    )
    monkeypatch.setenv("AGEWATCH_INFLUXDB__TOKEN", "12345")
    monkeypatch.setenv("AGEWATCH_SOURCES__0__PASSWORD", '["hunter2"]')
    monkeypatch.setenv("AGEWATCH_ASSETS__T1__LOSS_RATIO", "8")
    site = load_site(path)
    assert site.influxdb.token.get_secret_value() == "12345"
    assert site.sources[0].login == ("me", '["hunter2"]')
    assert site.assets["T1"].settings.loss_ratio == 8
    assert "hunter2" not in repr(site)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(tmp_path, encoding):
    (path := tmp_path / "site.toml").write_text(ASSET + 'name = "송파"\n', encoding, newline="\r\n")
    site = load_site(path)
    assert (site.assets["t1"].settings.name, site.daemon.data_dir) == ("송파", tmp_path / "data")


def test_init_writes_a_valid_file_and_overwrites_none(tmp_path):
    path = tmp_path / "site.toml"
    assert [cli(command, "-c", path).code for command in ("init", "check", "init")] == [0, 0, 2]
    path.write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", path.read_text()))
    assert len(cli("check", "--json", "-c", path).json()["sources"]) == 2


def test_the_documented_site_file_is_valid(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/reference/site-file.md").read_text(), re.DOTALL)[1]
    (path := tmp_path / "site.toml").write_text(example)
    assert load_site(path).daemon.site == "songpa"
