"""What an outstation that takes no commands says to a master. No I/O."""

from collections.abc import Iterator, Mapping

from agewatch_drivers.iec104 import asdu
from agewatch_drivers.iec104.asdu import Asdu, Cause, Item

_QUALIFIERS = {asdu.INTERROGATION: asdu.WHOLE_STATION, asdu.COUNTER_INTERROGATION: asdu.ALL_COUNTERS}


def answer(message: bytes, common_address: int, points: Mapping[int, Item], told: dict[int, Item]) -> Iterator[bytes]:
    """Yield the replies to a message, and note in `told` what they say. Points are looked up as replies are taken."""
    try:
        request = Asdu.decode(message)
    except ValueError:
        return
    # A master that asks every station takes values only from one that names itself.
    if request.common_address == asdu.EVERY_STATION:
        request = request._replace(common_address=common_address)
    address = int.from_bytes(request.body[:3], "little")

    def mirrored(cause: Cause, *, negative: bool = True) -> bytes:
        return request._replace(cause=cause, negative=negative).encode()

    def values(addresses: list[int], cause: Cause) -> Iterator[bytes]:
        def tell(address: int) -> Item:
            told[address] = points[address]
            return told[address]

        return asdu.pack(map(tell, addresses), cause, common_address, request.originator)

    if request.common_address != common_address:
        yield mirrored(Cause.UNKNOWN_COMMON_ADDRESS)
    elif request.type != asdu.READ and request.type not in _QUALIFIERS:
        yield mirrored(Cause.UNKNOWN_TYPE)
    elif request.cause != (Cause.REQUESTED if request.type == asdu.READ else Cause.ACTIVATION):
        yield mirrored(Cause.UNKNOWN_CAUSE)
    elif request.type == asdu.READ:
        if address in points:
            yield from values([address], Cause.REQUESTED)
        else:
            yield mirrored(Cause.UNKNOWN_ADDRESS)
    elif request.body != bytes([0, 0, 0, _QUALIFIERS[request.type]]):
        yield mirrored(Cause.CONFIRMATION)
    else:
        yield mirrored(Cause.CONFIRMATION, negative=False)
        if request.type == asdu.INTERROGATION:
            yield from values(list(points), Cause.INTERROGATED)
        yield mirrored(Cause.TERMINATION, negative=False)
