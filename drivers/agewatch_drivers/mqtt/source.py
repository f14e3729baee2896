"""The MQTT source for agewatch's own topics."""

from pydantic import field_validator

from agewatch_drivers.mqtt.broker import Broker
from agewatch_drivers.mqtt.subscriber import Subscriber
from agewatch_drivers.payloads import Message, decode_message
from agewatch_drivers.readings import Batch
from agewatch_drivers.source import Context, Source
from agewatch_drivers.times import now_us


class MqttSource(Broker, Source):
    topic_prefix: str = "agewatch"

    @field_validator("topic_prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not prefix.strip("/") or not prefix.isprintable() or set(prefix) & set("+#"):
            raise ValueError('must be a topic without wildcards, such as "agewatch" or "plant/north".')
        return prefix.rstrip("/")

    def session(self, site: str) -> str:
        """Return the client id, under which the broker keeps messages while the daemon is away."""
        return self.client_id or "-".join(filter(None, ("agewatch", site, self.name)))

    def claim(self, site: str) -> str:
        return f"the client_id {self.session(site)} at {self.address}"

    async def run(self, context: Context) -> None:
        prefix, label = self.topic_prefix + "/", self.label

        def decode(topic: str, payload: bytes, retained: bool, batch: Batch) -> None:
            # A persistent session keeps the subscriptions of earlier settings, so other topics can arrive.
            if topic.startswith(prefix):
                message = Message(payload, batch, context.zone, now_us(), label, retained)
                decode_message(topic[len(prefix) :].split("/"), message)

        await Subscriber(self, self.session(context.site), [prefix + "#"], decode, context).run()
