"""The OPC UA source against node-opcua. It starts slowly, so the tests share it, each with variables of its own."""

import asyncio
import logging
import shutil
import subprocess
import sys
import uuid

import pytest
from asyncua import ua
from asyncua.server.internal_subscription import InternalSubscription
from hypothesis import given, settings
from hypothesis import strategies as st

from agewatch_drivers.opcua import browse, history, session
from agewatch_drivers.opcua.nodes import Node, escaped, parse_node
from agewatch_drivers.opcua.session import RefusedError, Session
from agewatch_drivers.opcua.subscription import Subscription
from agewatch_drivers.opcua.values import decode
from agewatch_simulators.devices import opcua
from agewatch_simulators.links import Sample, paced
from agewatch_simulators.servers import free_port
from tests.drivers.devices.bench import Bench, source_of
from tests.harness import DAY, MINUTE, ROOT, T0, TRANSFORMER, cli, site_of
from tests.station_rig import Peer, check_station

PEER = ROOT / "tests/peers/opcua"
KEYS = 'kind = "opcua"\nurl = "opc.tcp://127.0.0.1:{port}"\ninterval = "50ms"\nrefresh = "300ms"\ntimeout = "2s"\n'
SPACE = "nsu=urn:peer%3Bstation"
PASSWORD = "sesame-4840"
USER = f'username = "reader"\npassword = "{PASSWORD}"\n'
CLEAR_USER = f"{USER}allow_clear_password = true\n"
TEXT = st.lists(st.sampled_from(["a", "1", ";", "=", "%", " ", "\n", "é", "ns="]), min_size=1).map("".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    assert cli("certificate", folder).code == cli("certificate", folder / "other").code == 0
    return folder


@pytest.fixture(scope="module")
def peer(folder):
    if not (shutil.which("node") and (PEER / "node_modules").is_dir()):
        pytest.skip("node-opcua is not installed; tests/run.sh installs it")
    with Peer("node", PEER / "server.js", folder) as peer:
        yield peer


def files(folder, own="", server="server.pem"):
    names = {"cert_file": folder / own / "agewatch.der", "key_file": folder / own / "agewatch.key"}
    return "".join(f'{key} = "{path}"\n' for key, path in (names | {"server_cert_file": folder / server}).items())


def source_at(peer, name, more=CLEAR_USER, space=SPACE):
    entry = f'{{ node = "{space};s={name}", channel = "top_oil_c" }}'
    return source_of(f'{KEYS.format(port=peer.port)}{more}[[devices]]\nasset = "t1"\nmap = [{entry}]')


def dated(bench, channel="top_oil_c"):
    """Return the events that were stored, each once, without the marks that end them."""
    found = [one for one in bench.batch.readings if one.channel == channel and one.time_us < T0 + DAY]
    return sorted({(one.time_us, one.value) for one in found if one.value == one.value})


def gaps(bench):
    return [item.detail.partition(", so")[0] for item in bench.batch.rejected if item.reason == "gap"]


def play(peer, name, minutes):
    sent = [(T0 + minute * MINUTE, 50.25 + minute) for minute in minutes]
    for time_us, value in sent:
        peer.send(name, value, time_us)
    return sent


def watch(source, *steps, bench=None):
    """Run the source until its first refresh. Then take each step in turn: an action, and a condition to wait for."""
    bench = bench or Bench(["t1"])
    bench.health.down("")

    async def run():
        async with bench.running(source):
            await bench.until(lambda: bench.health.connected)
            for action, condition in steps:
                action()
                await bench.until(lambda: condition(bench))  # noqa: B023

    asyncio.run(run())
    return bench


def failure(source):
    with pytest.raises(OSError, match="server") as caught:
        asyncio.run(source.run(Bench(["t1"]).context))
    return str(caught.value)


def test_day_through_faults_gives_the_age_of_mqtt_with_encryption_and_a_user(rig, peer, folder):
    entries = f'{{ node = "{SPACE};s=0", channel = "load_a" }}, {{ node = "ns=2;s=1", channel = "top_oil_c" }}'
    source = f'[[sources]]\n{KEYS}{files(folder)}{USER}[[sources.devices]]\nasset = "t1"\nmap = [{entries}]\n'
    check_station(rig, peer, source)
    assert ("the server restarted" in rig.log, PASSWORD in rig.log) == (True, False)


class Failing(Bench):
    """A sink that fails once, at the first change."""

    failed = False

    def submit(self, batch, committed=None, messages=0):
        if not self.failed and any(one.time_us == T0 + MINUTE for one in batch.readings):
            self.failed = True
            raise OSError("the disk is full")
        super().submit(batch)


def test_message_whose_commit_failed_comes_again(peer):
    play(peer, "Again", [0])
    bench = watch(source_at(peer, "Again"), (lambda: play(peer, "Again", [1]), dated), bench=Failing(["t1"]))
    assert (bench.failed, dated(bench), gaps(bench)) == (True, [(T0 + MINUTE, 51.25)], [])


def test_message_that_cannot_be_had_again_is_a_gap(peer):
    play(peer, "KeptOnce", [0])
    step = lambda: (peer.send("!forget", 0, 0), play(peer, "KeptOnce", [1])), dated
    bench = watch(source_at(peer, "KeptOnce"), step, bench=Failing(["t1"]))
    assert (dated(bench), gaps(bench)) == ([(T0 + MINUTE, 51.25)], ["the server could not send a message again"])


def test_change_before_an_overflow_does_not_hold_across_it(peer):
    play(peer, "Before", [0])
    source = source_at(peer, "Before", f"{CLEAR_USER}queue_size = 2\n")
    bench = watch(source, (lambda: play(peer, "Before", [1]), lambda bench: bench.failed), bench=Failing(["t1"]))
    sent = play(peer, "Before", range(2, 9))
    watch(source, bench=bench)
    assert dated(bench) == [(T0 + MINUTE, 51.25), *sent[-2:]]
    assert T0 + MINUTE + 1 in [one.time_us for one in bench.batch.readings if one.value != one.value]


def test_server_that_refuses_subscriptions_is_read_at_each_refresh(peer, monkeypatch):
    async def refuse(_):
        raise RefusedError(ua.StatusCodes.BadTooManySubscriptions)

    monkeypatch.setattr(Subscription, "create", refuse)
    play(peer, "Polled", [0])
    step = lambda: play(peer, "Polled", [1]), lambda bench: ("top_oil_c", 51.25) in bench.values
    bench = watch(source_at(peer, "Polled"), step)
    assert ("BadTooManySubscriptions" in bench.health.problem, gaps(bench)) == (True, [])


@pytest.mark.parametrize(("name", "kept"), [("Short", slice(-5, None)), ("KeptShort", slice(None))])
def test_overflow_is_a_gap_which_history_fills(peer, monkeypatch, name, kept):
    monkeypatch.setattr(history, "_VALUES_A_PAGE", 4)
    play(peer, name, [0])
    source = source_at(peer, name, f"{CLEAR_USER}queue_size = 5\n")
    bench = watch(source)
    sent = play(peer, name, range(1, 20))
    watch(source, bench=bench)
    assert (dated(bench), gaps(bench)) == (sent[kept], [f"the server's queue for {SPACE};s={name} overflowed"])


def test_anonymous_client_without_security_gets_its_outage_from_history(peer):
    play(peer, "KeptOpen", [0])
    bench = watch(source := source_at(peer, "KeptOpen", ""))
    sent = play(peer, "KeptOpen", range(1, 5))
    watch(source, bench=bench)
    assert dated(bench) == sent
    assert gaps(bench) == ["the server did not hand the subscription back (BadUserAccessDenied)"]


@pytest.mark.parametrize(("fault", "why"), [("drop", "the server"), ("hang", "fell silent"), ("mute", "silent on nsu")])
def test_subscription_that_ends_on_a_live_link_is_a_gap_and_is_made_again(peer, fault, why):
    name = f"Kept{fault}"
    play(peer, name, [0])
    source = source_at(peer, name).model_copy(update={"timeout": source_at(peer, name).timeout / 2})
    bench = watch(
        source,
        (lambda: (peer.send(f"!{fault}", 0, 0), play(peer, name, [1])), dated),
        (lambda: play(peer, name, [2]), lambda bench: len(dated(bench)) == 2),
    )
    assert ([why in gap for gap in gaps(bench)], bench.health.drops) == ([True], 0)


def test_changed_map_does_not_take_the_old_changes_for_its_own(peer):
    play(peer, "Old", [0]), play(peer, "New", [0])
    bench = watch(source_at(peer, "Old"))
    play(peer, "Old", [1])
    watch(source_at(peer, "New"), bench=bench)
    assert (dated(bench), gaps(bench)) == ([], ["the subscription was made for other nodes or settings"])


def test_unknown_node_is_retried_and_an_uncertain_number_is_not_stored(peer):
    bench = watch(
        source_at(peer, "Late"),
        (lambda: None, lambda bench: "BadNodeIdUnknown" in bench.health.problem),
        (lambda: peer.send("Late", 61.3, T0), lambda bench: not bench.health.problem),
        (lambda: None, lambda bench: len(bench.values) > 1),
        (lambda: play(peer, "Late", [1]), dated),
        (lambda: peer.send("Late", "69:UncertainLastUsableValue", T0 + 2 * MINUTE), lambda bench: bench.health.problem),
    )
    assert {value for _, value in bench.values if value == value} == {61.3, 51.25}
    assert (dated(bench), set(bench.reasons)) == ([(T0 + MINUTE, 51.25)], {"bad_quality"})


def test_index_whose_namespace_has_moved_is_not_read(peer):
    play(peer, "Moved", [0])
    swap = lambda: peer.send("!swap", 0, 0)  # noqa: E731
    source = source_at(peer, "Moved", space="ns=2")
    bench = watch(source, (swap, lambda bench: "has moved" in (bench.health.problem or "")))
    swap()
    assert "Write nsu=urn:peer%3Bstation in its place" in bench.health.problem


def test_only_the_documented_requests_are_sent_and_no_secret_is_logged(peer, folder, monkeypatch, caplog, capsys):
    sent, call = set(), Session.call

    def spy(self, request, *more):
        sent.add(type(request).__name__)
        self._renewed = -1e9  # The channel's keys are renewed before every request.
        return call(self, request, *more)

    monkeypatch.setattr(Session, "call", spy)
    caplog.set_level(logging.DEBUG)
    play(peer, "Signed", [0])
    source = source_at(peer, "Signed", f'{files(folder)}{CLEAR_USER}security = "sign"\n')
    assert watch(source, (lambda: play(peer, "Signed", [1]), dated)).health.drops == 0
    assert sent == {f"{name}Request" for name in ("Read", "CreateSubscription", "CreateMonitoredItems", "Publish")}
    assert "asyncua" not in caplog.text
    assert PASSWORD not in f"{capsys.readouterr()}{source!r}"


@pytest.mark.parametrize("policy", session._POLICIES[1:])
def test_older_server_is_read_with_its_policy(peer, folder, monkeypatch, policy):
    monkeypatch.setattr(session, "_POLICIES", [policy])
    play(peer, "Policy", [0])
    assert watch(source_at(peer, "Policy", files(folder) + USER)).values[0] == ("top_oil_c", 50.25)


def test_queue_of_one_makes_each_reconnection_a_gap(peer):
    play(peer, "KeptOne", [0])
    bench = watch(source := source_at(peer, "KeptOne").model_copy(update={"queue_size": 1}))
    sent = play(peer, "KeptOne", range(1, 5))
    watch(source, bench=bench)
    assert (dated(bench), gaps(bench)) == (sent, [f"the server queues no changes of {SPACE};s=KeptOne"])


def test_wrong_certificates_and_password_are_refused_with_their_mend(peer, folder):
    assert "is not that of server_cert_file" in failure(source_at(peer, "1", files(folder, server="agewatch.der")))
    assert "Check that it trusts cert_file" in failure(source_at(peer, "1", files(folder, own="other")))
    wrong = failure(source_at(peer, "1", files(folder) + USER.replace(PASSWORD, "guess")))
    assert ("Check username and password" in wrong, "guess" in wrong) == (True, False)


def test_probe_lists_nodes_that_can_be_pasted_within_a_bound(rig, peer, monkeypatch):
    peer.send(name := 'Odd"\\name;é', 61.3, T0)
    peer.send("!many", 80, 0)
    monkeypatch.setattr(browse, "_REFERENCES_A_PAGE", 7)
    site = f"[assets.t1]{TRANSFORMER}[[sources]]\n{KEYS.format(port=peer.port)}"
    known = '[[sources.devices]]\nasset = "t1"\nmap = [{ node = "ns=2;s=Many0", channel = "load_a" }]\n'
    out = rig.configure(site + known).cli("probe", "--count", 1).out
    (line,) = [line for line in out.splitlines() if line.endswith(f"# 61.3, ns=2, Bay/{name}")]
    pasted = site_of(f'{site}[[sources.devices]]\nasset = "t1"\nmap = [\n{line.replace("?", "top_oil_c")}\n]')
    assert (watch(pasted.sources[0]).values[0], out.count("Bay/Many")) == (("top_oil_c", 61.3), 80)
    monkeypatch.setattr(browse, "MOST_NODES", 30)
    found = rig.cli("probe", "--count", 1, "--json").json()
    assert (0 < len(found["points"]) < 30, "first 30 nodes" in found["problem"]) == (True, True)


def read_simulator(bench, faults):
    port = free_port()
    keys = f':{port}"\ninterval = "50ms"\nrefresh = "300ms"'
    text = (ROOT / "deploy/examples/opcua.toml").read_text().replace(':4840"', keys)
    samples = [Sample(T0 + n * MINUTE, {"load_a": 800 + n, "top_oil_c": 60 + n, "ambient_c": 20}) for n in range(40)]

    async def run():
        async with bench.running(site_of(text).sources[0]):
            await opcua.play(port, paced(samples, 0), faults, seed=1)

    asyncio.run(run())
    return samples


def test_empty_message_in_place_of_a_lost_one_is_a_gap(monkeypatch):
    monkeypatch.setattr(InternalSubscription, "republish", lambda *_: ua.NotificationMessage())
    read_simulator(bench := Failing(["t1"]), faults=0)
    assert gaps(bench) == ["the server could not send a message again"]


def test_example_reads_the_simulator_through_a_new_session():
    samples = read_simulator(bench := Failing(["t1"]), faults=0.1)
    assert (bench.failed, gaps(bench)) == (True, [])
    assert dated(bench, "load_a") == [(sample.time_us, sample.values["load_a"]) for sample in samples]
    assert 30 < len(dated(bench)) < 40
    assert set(dated(bench)) < {(sample.time_us, sample.values["top_oil_c"]) for sample in samples}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (USER, "password could be read by others"),
        (f'{{files}}{USER}security = "sign"', "password could be read by others"),
        ('{files}security = "none"', "certificates would not be used"),
        ('security = "encrypt"', "cert_file is missing. Make a certificate"),
        ('cert_file = "agewatch.der"\nkey_file = "agewatch.key"', "server_cert_file is missing"),
        ('cert_file = "agewatch.der"\nkey_file = "other/agewatch.key"\n{server}', "key_file is not the key of"),
        ('cert_file = "agewatch.key"\nkey_file = "agewatch.key"\n{server}', "cert_file is not a certificate"),
        ('[[sources.devices]]\nasset = "t1"\nmap = [{{ node = "Oil", channel = "load_a" }}]', "must look like"),
    ],
)
def test_check_refuses_unsafe_and_wrong_settings(folder, keys, message):
    keys = keys.format(files=files(folder, server="agewatch.der"), server='server_cert_file = "agewatch.der"')
    (folder / "site.toml").write_text(f"[assets.t1]{TRANSFORMER}[[sources]]\n{KEYS.format(port=1)}{keys}")
    result = cli("check", "-c", folder / "site.toml")
    assert (result.code, message in result.err, PASSWORD in result.err) == (2, True, False), result.err


def test_key_is_private_and_is_never_replaced(folder):
    key = folder / "agewatch.key"
    before = key.read_bytes()
    assert (cli("certificate", folder).code, key.read_bytes(), key.stat().st_mode & 0o777) == (2, before, 0o600)


@pytest.mark.parametrize(
    ("code", "bad", "follows_loss"),
    [
        (0xC0, None, False),
        (0x480, None, True),
        (0x960000, "GoodLocalOverride", False),
        (0x808C0480, "BadSensorFailure", True),
    ],
)
def test_status_is_judged_by_its_severity(code, bad, follows_loss):
    assert decode(ua.DataValue(ua.Variant(1.5), ua.StatusCode(code))) == (1.5, None, bad, follows_loss)


@settings(max_examples=50, derandomize=True)
@given(
    st.integers(0, 65535) | TEXT.map(escaped),
    st.integers(0, 2**32 - 1) | TEXT | st.binary(min_size=1) | st.builds(uuid.UUID, int=st.integers(0, 9)),
)
def test_node_is_read_as_it_is_written(namespace, identifier):
    assert parse_node(str(Node(namespace, identifier))) == (namespace, identifier)


def test_library_is_not_loaded_by_reading_the_site():
    script = "import sys, pathlib, agewatch.site.loading as s; s.load_site(pathlib.Path(sys.argv[1]))"
    example = ROOT / "deploy/examples/opcua.toml"
    assert (
        subprocess.run([sys.executable, "-c", f"{script}; sys.exit('asyncua' in sys.modules)", example]).returncode == 0
    )
