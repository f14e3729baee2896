"""Listing a server's variables for a probe."""

from collections import deque
from collections.abc import Sequence

from asyncua import ua

from agewatch_drivers.opcua.nodes import Node, escaped
from agewatch_drivers.opcua.session import Session, one_each
from agewatch_drivers.opcua.values import decode
from agewatch_drivers.station.feed import Feed

MOST_NODES = 10_000
_PARENTS_A_REQUEST = 20
_REFERENCES_A_PAGE = 1000
_MOST_PAGES = 100
_OBJECTS, _SERVER, _HIERARCHICAL, _PROPERTY = (
    ua.NodeId(getattr(ua.ObjectIds, name))
    for name in ("ObjectsFolder", "Server", "HierarchicalReferences", "HasProperty")
)


async def offer_variables(session: Session, feed: Feed, uris: Sequence[str]) -> str | None:
    """Offer each variable that may hold a number, the nearest to the top first. Say so if some are left out."""
    paths, waiting = {_OBJECTS: "", _SERVER: ""}, deque([_OBJECTS])
    while waiting:
        parents, variables = [waiting.popleft() for _ in range(min(len(waiting), _PARENTS_A_REQUEST))], []
        for parent, references in zip(parents, await _children(session, parents), strict=True):
            for child in references:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                elsewhere = getattr(child.NodeId, "ServerIndex", 0) or getattr(child.NodeId, "NamespaceUri", None)
                if node in paths or elsewhere or child.ReferenceTypeId == _PROPERTY or len(paths) >= MOST_NODES:
                    continue
                paths[node] = f"{paths[parent]}/{child.BrowseName.Name}"
                waiting.append(node)
                if child.NodeClass == ua.NodeClass.Variable and node.NamespaceIndex:
                    variables.append(node)
        for node, data in zip(variables, await session.read(variables), strict=True):
            value, _, bad, _ = decode(data)
            if value is None or isinstance(value, int | float | str):
                index = node.NamespaceIndex
                key = Node(escaped(uris[index]) if index < len(uris) and uris[index] else index, node.Identifier)
                about = f"{value!r:.30}{f' ({bad})' if bad else ''}, ns={index}, {paths[node][1:]}"
                feed.offer(f"node = {_quoted(str(key))}", about)
        if len(paths) >= MOST_NODES:
            return f"only the server's first {MOST_NODES:,} nodes were looked at"
    return None


async def _children(session: Session, parents: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
    request = ua.BrowseRequest()
    request.Parameters.RequestedMaxReferencesPerNode = _REFERENCES_A_PAGE
    request.Parameters.NodesToBrowse = [
        ua.BrowseDescription(
            NodeId=parent,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=_HIERARCHICAL,
            IncludeSubtypes=True,
            NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
            ResultMask=ua.BrowseResultMask.All,
        )
        for parent in parents
    ]
    results = one_each(parents, (await session.call(request, ua.BrowseResponse)).Results)
    found = [await _with_later_pages(session, result) for result in results]
    for place, result in enumerate(results):
        # The server could not keep its place in so many long lists at once.
        if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(parents) > 1:
            (found[place],) = await _children(session, [parents[place]])
    return found


async def _with_later_pages(session: Session, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
    references = list(result.References or ())
    for _ in range(_MOST_PAGES):
        if not result.ContinuationPoint or len(references) >= MOST_NODES:
            break
        request = ua.BrowseNextRequest()
        request.Parameters = ua.BrowseNextParameters(False, [result.ContinuationPoint])
        (result,) = one_each([result], (await session.call(request, ua.BrowseNextResponse)).Parameters.Results)
        references += result.References or ()
    return references


def _quoted(text: str) -> str:
    """Return a TOML string that is safe to print."""
    plain = (one if one.isprintable() else f"\\U{ord(one):08X}" for one in text.replace("\\", "\\\\"))
    return '"' + "".join(plain).replace('"', '\\"') + '"'
