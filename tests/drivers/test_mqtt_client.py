import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from paho.mqtt.enums import CallbackAPIVersion

from agewatch_drivers.mqtt.client import BulkClient
from tests.harness import wait_for

CONNACK = b"\x20\x02\x00\x00"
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
