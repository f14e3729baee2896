"""A node's past values, from a server that keeps them."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta

from asyncua import ua

from agewatch_drivers.opcua.session import RefusedError, Session, one_each
from agewatch_drivers.opcua.values import Value, decode, is_good
from agewatch_drivers.times import to_datetime

_VALUES_A_PAGE = 1000
_MOST_PAGES = 1000
# The server's clock may be ahead.
_MARGIN = timedelta(hours=1)


async def pages(session: Session, node: ua.NodeId, after_us: int) -> AsyncIterator[list[Value]]:
    """Yield the values that are dated after a time, the oldest first. A server without history yields none."""
    start, end = to_datetime(after_us), datetime.now(UTC) + _MARGIN
    if start >= end:
        return
    details = ua.ReadRawModifiedDetails(
        IsReadModified=False, StartTime=start, EndTime=end, NumValuesPerNode=_VALUES_A_PAGE, ReturnBounds=False
    )
    wanted = ua.HistoryReadValueId(NodeId=node)
    for _ in range(_MOST_PAGES):
        request = ua.HistoryReadRequest()
        request.Parameters = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [wanted])
        try:
            (result,) = one_each([node], (await session.call(request, ua.HistoryReadResponse)).Results)
        except RefusedError:
            return
        if not is_good(result.StatusCode) or not isinstance(result.HistoryData, ua.HistoryData):
            return
        values = map(decode, result.HistoryData.DataValues or ())
        yield [value for value in values if value.time_us and value.time_us > after_us]
        if not result.ContinuationPoint:
            return
        wanted.ContinuationPoint = result.ContinuationPoint
