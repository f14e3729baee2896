import random
import select
import socket
import ssl
import tomllib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import paho.mqtt
import pytest
import trustme
from packaging.requirements import Requirement
from paho.mqtt.enums import CallbackAPIVersion

from agewatch_drivers.mqtt.client import BulkClient
from tests.harness import ROOT, TRANSFORMER, wait_for

CONNACK = b"\x20\x02\x00\x00"
PINGRESP = b"\xd0\x00"
PUBLISH = b"\x32\x06\x00\x01t\x00%c7"


@pytest.mark.parametrize("secure", [False, True])
def test_one_read_takes_all_waiting_messages_however_they_were_written(secure):
    """One at a time, a backlog would pass for a trickle, and the socket would rest after each message."""
    authority, far_end = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(far_end)
    client, received = BulkClient(CallbackAPIVersion.VERSION2, "test", manual_ack=True), []
    client.on_message = lambda _client, _data, message: received.append(message.mid)
    if secure:
        client.tls_set_context(ssl.create_default_context(cadata=authority.cert_pem.bytes().decode()))

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        connecting = pool.submit(client.connect, *listener.getsockname())
        link = listener.accept()[0]
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with far_end.wrap_socket(link, server_side=True) if secure else link as link:
            connecting.result()
            for packet in (CONNACK, *(PUBLISH % number for number in range(1, 9))):
                link.sendall(packet)
            wait_for(lambda: client.read_once() or received)
            assert received == list(range(1, 9))
    client.socket().close()


@pytest.mark.parametrize(("version", "tested"), [("2.0.0", False), ("2.1.0", True), ("2.2.0", True), ("2.2.1", False)])
def test_only_tested_versions_of_paho_are_installed_or_used(version, tested, monkeypatch, rig, broker):
    needed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert (version in next(item for item in needed if item.name == "paho-mqtt").specifier) == tested
    monkeypatch.setattr(paho.mqtt, "__version__", version)
    said = rig.configure(f"[assets.t1]{TRANSFORMER}", broker).cli("probe", "--seconds", 0.1).err
    assert (f"paho-mqtt {version} is installed" in said and "pip install paho-mqtt==" in said) != tested


@pytest.mark.parametrize("seed", range(20))
def test_messages_that_pass_paho_by_are_those_that_it_would_give_and_in_their_turn(seed):
    chance, stream = random.Random(seed), CONNACK
    for number in range(1, 60):
        qos, topic = chance.choice([0, 1, 1]), chance.choice([b"t", b"agewatch/t1", b"x" * 200])
        body = len(topic).to_bytes(2) + topic + number.to_bytes(2) * qos
        body += chance.randbytes(chance.choice([0, 1, 90, 122, 123, 124, 125, 300, 16_380, 20_000]))
        groups = [len(body) >> shift & 0x7F for shift in range(0, len(body).bit_length(), 7)]
        length = bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])
        stream += bytes([0x30 | qos << 1 | chance.choice([0, 1, 8])]) + length + body + chance.choice([b"", PINGRESP])
    cuts = sorted(chance.sample(range(1, len(stream)), 40))

    def received(quickly):
        client, found, passed_by = BulkClient(CallbackAPIVersion.VERSION2, "test", manual_ack=True), [], []
        client.on_message = lambda _c, _d, m: found.append((m.topic.encode(), m.payload, m.retain, m.mid or None))
        if quickly:
            client.on_whole_message = lambda *message: (found.append(message), passed_by.append(message))
        with socket.create_server(("127.0.0.1", 0)) as listener:
            client.connect(*listener.getsockname())
            with listener.accept()[0] as link, client.socket() as ours:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for start, stop in pairwise([0, *cuts, None]):
                    link.sendall(stream[start:stop])
                    while select.select([ours], [], [], 0)[0]:
                        assert not client.read_once()
                wait_for(lambda: client.read_once() or len(found) == 59)
        assert bool(passed_by) == quickly
        return found

    assert received(quickly=True) == received(quickly=False)
