"""What the sources for IEC 104, DNP3, IEC 61850 and OPC UA share. Users read docs/reference/station-protocols.md.

A source subclasses `settings.StationSource` and `settings.StationDevice`, speaks its protocol, and tells a `feed.Feed`
what it hears. The feed makes readings of that, and decides how long they hold. Everything runs on the event loop.

    async def run(self, context):
        async with feeding(self, context) as feed:  # before connecting: it ends what a killed daemon left holding
            ...connect, and fetch what the device has buffered...
            feed.event(key, value, time_us, bad=None, buffered=True)
            ...then, at once and every `self.refresh`:
            feed.asking()                            # just before the interrogation or read is sent
            feed.answer(key, value, bad=None)        # for each point in the reply
            feed.answered()                          # the reply is whole; this also reports the source as up
            ...and at any time:
            feed.event(key, value, time_us, bad=None)
            feed.lost("the device's buffer overflowed")
            if await feed.commit(memos):             # or feed.submit(acknowledge), which does not wait
                ...acknowledge...

Raise OSError when the device is silent for `self.timeout`. A probe gets the same calls, but is never told to
acknowledge; call `feed.offer` for every point that the device has, so that it can list them.

A value is stored again only when the device has answered with it, and never from memory. So no refresh can contradict
an event that is still on its way, and there is nothing to take back, as there is in `sparkplug.holding`.

`clock` reads local times, and `memos` saved state.
`tests/station_rig.py` has the checks that every such source must pass.
"""
