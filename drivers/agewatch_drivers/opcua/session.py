"""A session with a server, as secure as the settings ask, and requests over it."""

import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from asyncua.ua.ua_binary import struct_from_binary
from cryptography.exceptions import InvalidSignature

from agewatch_drivers.opcua.certificates import Credentials, fingerprint
from agewatch_drivers.opcua.source import OpcUaSource
from agewatch_drivers.source import describe

# asyncua logs whole requests, with passwords and session tokens. What goes wrong reaches us as an exception.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

T = TypeVar("T")

SHORTEST_LIFE_S = 60
_NODES_A_REQUEST = 50
_MESSAGE_BYTES = 16 << 20
_GOODBYE_S = 1
_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
# The strongest first. Those that rest on SHA-1 are left out.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)


class RefusedError(OSError):
    """The server has answered a request with a bad status."""

    def __init__(self, code: int, mend: str = "") -> None:
        super().__init__(f"the server answers {ua.StatusCode(code).name}{mend}")
        self.code = code


class SilentError(OSError):
    """The server has not answered a request in time."""


@contextlib.contextmanager
def _as_os_errors(mend: str = "") -> Iterator[None]:
    mend = mend and f". {mend}"
    try:
        yield
    except ua.UaStatusCodeError as error:
        raise RefusedError(error.code, mend) from None
    except TimeoutError:
        raise SilentError(f"the server does not answer{mend}") from None
    except (ua.UaError, InvalidSignature, ConnectionError) as error:
        raise ConnectionError(f"{describe(error)}{mend}") from None


def in_parts(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Yield as many at a time as even a small server takes in one request."""
    return (items[at : at + _NODES_A_REQUEST] for at in range(0, len(items), _NODES_A_REQUEST))


class Session:
    """One request at a time."""

    def __init__(self, client: Client, timeout_s: float) -> None:
        self._client, self._timeout_s = client, timeout_s
        self._renewed = time.monotonic()

    async def call(self, request: Any, response_type: type, wait_s: float = 0) -> Any:
        """Return the response, for which the server has `wait_s` more than the timeout."""
        with _as_os_errors():
            if time.monotonic() - self._renewed > self._client.secure_channel_timeout / 1000 / 2:
                await self._client.open_secure_channel(renew=True)
                self._renewed = time.monotonic()
            if not (protocol := self._client.uaclient.protocol):
                raise ConnectionError("the connection is closed")
            response = struct_from_binary(response_type, await protocol.send_request(request, self._timeout_s + wait_s))
            response.ResponseHeader.ServiceResult.check()
            return response

    async def read(self, nodes: Sequence[ua.NodeId]) -> list[ua.DataValue]:
        values = []
        for part in in_parts(nodes):
            request = ua.ReadRequest()
            request.Parameters.NodesToRead = [value_of(node) for node in part]
            values += one_each(part, (await self.call(request, ua.ReadResponse)).Results)
        return values


def value_of(node: ua.NodeId) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value)


def one_each(asked: Sequence[object], results: list[T] | None) -> list[T]:
    """Return the results, if there is one for each thing asked. Otherwise none can be told to belong to its node."""
    if results is None or len(results) != len(asked):
        raise ConnectionError(f"the server gives {len(results or ())} results for {len(asked)} nodes")
    return results


@contextlib.asynccontextmanager
async def open_session(source: OpcUaSource) -> AsyncIterator[Session]:
    """Give a session. Its subscription outlives it, so that the server goes on queueing changes."""
    client = _client(source)
    if source.credentials:
        client.application_uri = source.credentials.uri
        client.security_policy = await _policy(source, source.credentials)
        client.uaclient.set_security(client.security_policy)
    password = source.password.get_secret_value() if source.password else None
    trust = f"Check that it trusts cert_file ({fingerprint(source.credentials.own)})" if source.credentials else ""
    async with _channel(client, trust):
        try:
            with _as_os_errors(trust or "If it needs security, see: agewatch certificate"):
                await client.create_session()
            with _as_os_errors("Check username and password"):
                await client.activate_session(source.username, password)
            yield Session(client, source.timeout.total_seconds())
        finally:
            # Small servers have few sessions, and would keep this one until it times out.
            with contextlib.suppress(OSError), _as_os_errors():
                if protocol := client.uaclient.protocol:
                    await protocol.send_request(ua.CloseSessionRequest(DeleteSubscriptions=False), _GOODBYE_S)


def _client(source: OpcUaSource) -> Client:
    client = Client(source.url, source.timeout.total_seconds())
    client.name = client.description = "agewatch"
    client.application_uri = client.product_uri = "urn:agewatch"
    client.session_timeout = math.ceil(SHORTEST_LIFE_S + 2 * source.interval.total_seconds()) * 1000
    client.max_messagesize = _MESSAGE_BYTES
    client.uaclient.pre_request_hook = None
    return client


@contextlib.asynccontextmanager
async def _channel(client: Client, mend: str = "") -> AsyncIterator[None]:
    try:
        with _as_os_errors("Check url and the network"):
            await client.connect_socket()
            await client.send_hello()
        with _as_os_errors(mend):
            try:
                await client.open_secure_channel()
            except AssertionError:  # asyncua's way to say that the reply was a fault
                raise ConnectionError("the server refuses the secure channel") from None
        yield
    finally:
        client.disconnect_socket()


async def _policy(source: OpcUaSource, credentials: Credentials) -> security_policies.SecurityPolicy:
    """Return the best policy that the server offers.

    Anyone could have sent the offer. It only chooses among good policies, and explains a failure: the channel is opened
    with the key of the trusted certificate, whatever is offered.
    """
    client, mode = _client(source), _MODES[source.mode]
    async with _channel(client):
        with _as_os_errors():
            endpoints = await client.get_endpoints() or []
    offers = {one.SecurityPolicyUri: one.ServerCertificate for one in endpoints if one.SecurityMode == mode}
    policy = next((policy for policy in _POLICIES if policy.URI in offers), None)
    if not policy:
        raise OSError(f'the server does not offer security = "{source.mode}" with Basic256Sha256 or a newer policy')
    try:
        shown = uacrypto.x509_from_der(offers[policy.URI])
    except ValueError:
        shown = None
    if shown != credentials.server:
        raise OSError(
            f"the server's certificate ({fingerprint(shown) if shown else 'unreadable'}) is not that of "
            "server_cert_file. If its engineer has renewed it, replace the file and start again"
        )
    return policy(credentials.server, credentials.own, credentials.key, mode)
