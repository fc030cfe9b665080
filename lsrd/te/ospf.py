"""Reading the answer of FRR's ospfd to `show ip ospf mpls-te database json`."""

from ipaddress import IPv4Address

import msgspec
from msgspec import Struct, field

from lsrd.te.database import PRIORITIES, TeLink
from lsrd.te.settings import UNLIMITED
from lsrd.wire.address import Address, to_address

COMMAND = "show ip ospf mpls-te database json"


class _Attributes(Struct, rename="kebab"):
    te_metric: int | None = None
    admin_group: int = 0
    local_address: str | None = None
    remote_address: str | None = None
    max_resv_link_bandwidth: float | None = None
    unreserved_bandwidth: list[dict[str, float]] = []
    delay: int = 0


class _Edge(Struct, rename="kebab"):
    local_vertex_id: int = 0
    remote_vertex_id: int = 0
    metric: int = 1
    edge_attributes: _Attributes = field(default_factory=_Attributes)


class _Ted(Struct):
    edges: list[_Edge] = []


class _Answer(Struct):
    ted: _Ted


def read_links(answer: bytes) -> list[TeLink]:
    """Raises ValueError with the cause."""
    try:
        edges = msgspec.json.decode(answer, type=_Answer).ted.edges
    except (msgspec.DecodeError, RecursionError):
        words = answer[:100].decode(errors="replace").strip()
        raise ValueError(f'ospfd says "{words}"; it needs `mpls-te on`') from None
    ends = ((e, e.local_vertex_id, e.remote_vertex_id) for e in edges)
    return [_link(e, Address(a), Address(b)) for e, a, b in ends if a != b and _are_ids(a, b)]


def _are_ids(*numbers: int) -> bool:
    """An edge whose far end has not advertised its own half has none."""
    return all(0 < number < 1 << 32 for number in numbers)


def _link(edge: _Edge, source: Address, target: Address) -> TeLink:
    given = edge.edge_attributes
    # zebra leaves the unreserved rates at a default of its own unless they are configured too.
    most = UNLIMITED if given.max_resv_link_bandwidth is None else 8 * given.max_resv_link_bandwidth
    listed = {name: rate for each in given.unreserved_bandwidth for name, rate in each.items()}
    rates = (
        min(most, 8 * listed.get(f"class-type-{n}", most), UNLIMITED) for n in range(PRIORITIES)
    )
    local, remote = (
        to_address(IPv4Address(address or router))
        for address, router in ((given.local_address, source), (given.remote_address, target))
    )
    metric = max(1, edge.metric if given.te_metric is None else given.te_metric)
    unreserved = tuple(max(0, round(rate)) for rate in rates)
    return TeLink(
        source, target, local, remote, metric, unreserved, max(0, given.delay), given.admin_group
    )
