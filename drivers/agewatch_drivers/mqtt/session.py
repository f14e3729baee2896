"""What the sources that subscribe to a broker share."""

import secrets
from collections.abc import Iterable

from agewatch_drivers.mqtt.broker import Broker
from agewatch_drivers.mqtt.subscriber import Decode, Subscriber
from agewatch_drivers.mqtt.topics import disjoint
from agewatch_drivers.source import Context, Source


class SubscribingSource(Broker, Source):
    def session(self, site: str) -> str:
        """Return the client id, under which the broker keeps messages while the daemon is away."""
        protocol = self.protocol if self.protocol != "json" else None
        return self.client_id or "-".join(filter(None, ("agewatch", site, self.name or protocol)))

    def claim(self, site: str) -> str:
        return f"the client_id {self.session(site)} at {self.address}"

    def subscriber(self, filters: Iterable[str], decode: Decode, context: Context) -> Subscriber:
        if context.probe:
            # Under the daemon's id, a probe would throw the daemon off and take its waiting messages.
            topics = disjoint([*filters, *context.probe.topics])
            return Subscriber(self, f"agewatch-probe-{secrets.token_hex(4)}", topics, decode, context, persistent=False)
        return Subscriber(self, self.session(context.site), disjoint(filters), decode, context)
