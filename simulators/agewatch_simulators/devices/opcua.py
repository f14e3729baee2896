"""An OPC UA server with a transformer's values, on asyncua."""

import asyncio
import logging
import random
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any

from asyncua import Server, ua

from agewatch_drivers.times import SECOND_US, now_us, to_datetime
from agewatch_simulators.links import Sample

_NAMESPACE = "urn:agewatch:simulator"
_NAMES = {"load_a": "Current", "top_oil_c": "TopOil", "ambient_c": "Ambient"}
_SAMPLES_KEPT = 500
_FAULTY_C = 150.0


async def play(port: int, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Serve on a TCP port. Past samples wait for a subscriber, and for room in its queues. So does the end."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    server, chance = Server(), random.Random(seed)
    await server.init()
    _keep_subscriptions(server)
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    index = await server.register_namespace(_NAMESPACE)
    folder = await server.nodes.objects.add_object(index, "Transformer")
    nodes = {channel: ua.NodeId(name, index) for channel, name in _NAMES.items()}
    for channel, node in nodes.items():
        await folder.add_variable(node, _NAMES[channel], 0.0)
        await server.write_attribute_value(node, _value(0.0, ua.StatusCodes.BadWaitingForInitialData, None))
    async with server:
        count = 0
        async for sample in samples:
            is_past = sample.time_us < now_us() - 60 * SECOND_US
            if is_past and not count % _SAMPLES_KEPT:
                await _drained(server)
            count += 1
            time = to_datetime(sample.time_us)
            for channel, node in nodes.items():
                value = _value(sample.values[channel], ua.StatusCodes.Good, time)
                if channel == "top_oil_c" and chance.random() < faults:
                    value = _value(_FAULTY_C, ua.StatusCodes.UncertainSensorNotAccurate, time)
                await server.write_attribute_value(node, value)
        await _drained(server)


def _keep_subscriptions(server: Server) -> None:
    """Let a new session carry on with a subscription, as the standard has it.

    After a transfer asyncua waits for the old session's requests, and it forgets a message once it has sent it again.
    """
    service = server.iserver.subscription_service
    transfer, republish = service.transfer_subscriptions, service.republish

    async def transfer_whole(asked: ua.TransferSubscriptionsParameters, session: ua.NodeId, answer: Any) -> Any:
        for number in service.subscriptions.keys() & asked.SubscriptionIds:
            service.subscriptions[number].pub_request_callback = answer.__self__.get_publish_request
        return await transfer(asked, session, answer)

    def republish_and_keep(asked: ua.RepublishParameters) -> Any:
        if not (subscription := service.subscriptions.get(asked.SubscriptionId)):
            return republish(asked)
        kept = dict(subscription._not_acknowledged_results)
        message = republish(asked)
        subscription._not_acknowledged_results = kept
        return message

    service.transfer_subscriptions, service.republish = transfer_whole, republish_and_keep


def _value(number: float, code: int, time: datetime | None) -> ua.DataValue:
    return ua.DataValue(ua.Variant(number, ua.VariantType.Double), ua.StatusCode(code), time)


async def _drained(server: Server) -> None:
    """Return once a subscriber has acknowledged every change. asyncua has no public way to tell."""
    subscriptions = server.iserver.subscription_service.subscriptions
    while not any(
        one.monitored_item_srv._monitored_items and not (one._triggered_datachanges or one._not_acknowledged_results)
        for one in subscriptions.values()
    ):
        await asyncio.sleep(0.02)
