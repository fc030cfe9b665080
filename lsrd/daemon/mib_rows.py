"""Reading a router's interfaces and FIB into the rows of the MIBs, in slices."""

from collections.abc import Iterator

from lsrd.daemon.router import RUNNING, Router
from lsrd.daemon.snapshot import in_slices
from lsrd.daemon.tables.host import interfaces
from lsrd.forwarding.model import ANY
from lsrd.mpls.fib import POP, Ilm, Nhlfe, Selector
from lsrd.mpls.labels import FIRST_TERMINAL_LABEL, LAST_LABEL
from lsrd.mpls.rib import NextHop
from lsrd.snmp.indexes import PeerIndexes, hashed_index
from lsrd.snmp.mibs import OWNER_LDP, OWNER_RSVP
from lsrd.snmp.rows import Branch, Connection, MplsInterface, PeerInterface, Rows, Rule
from lsrd.wire.address import Prefix

_NO_LSP_ID = bytes(2)


class RowReader:
    """An ILM entry's key is 1, its ifIndex and its label. An FTN entry's is 2, 0 and its number."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self.peers = PeerIndexes()

    def find_peers(self) -> None:
        ports = self._router.qids.ports.items()
        self.peers.update((name, peer) for name, port in ports for peer in port.resolver.peers())

    async def read(self) -> Rows:
        router, rows = self._router, Rows()
        self._interfaces(rows)
        lsp_ids: dict[str, bytes] = {}
        by_label: dict[tuple[int, int], bytes] = {}
        async for lsp in in_slices(list(router.rsvp.lsps.table.values())):
            lsp_id = lsp.sender.lsp_id.to_bytes(2)
            if lsp.head and lsp.reserved:
                lsp_ids[lsp.name] = lsp_id
            elif lsp.in_label is not None and (previous := lsp.path.previous):
                own = self._if_index(NextHop(previous.interface, previous.hop.address))
                by_label[own if lsp.in_label >= FIRST_TERMINAL_LABEL else 0, lsp.in_label] = lsp_id
        async for connection in in_slices(self._incoming(by_label)):
            rows.incoming.append(connection)
            self._branch_out(rows, connection)
        numbered: dict[int, tuple[Prefix, Selector, Nhlfe]] = {}
        async for rule in in_slices(self._rules()):
            numbered[hashed_index(repr((rule[0], *rule[1])).encode(), numbered)] = rule
        async for number in in_slices(sorted(numbered)):
            prefix, selector, nhlfe = numbered[number]
            lsp_id = lsp_ids.get(str(nhlfe.fec), _NO_LSP_ID)
            connection = Connection(_key(2, 0, number), nhlfe, _owner(nhlfe), lsp_id)
            rows.rules.append(Rule(number, prefix, selector, self._branch_out(rows, connection)))
        return rows

    def _interfaces(self, rows: Rows) -> None:
        present, pool = self._router.rib.interfaces_by_name(), self._router.labels
        ends = [pool.range[0], pool.range[-1], *pool.outside]  # A restart may have kept others.
        first, last = min(ends), max(ends)
        rows.interfaces.append(MplsInterface(0, first, last))
        for row in interfaces(self._router):
            if (own := present.get(str(row["name"]))) is None or not (row["ldp"] or row["rsvp"]):
                continue
            total, free = (int(str(row[key] or 0)) for key in ("capacity_bps", "unreserved_bps"))
            rows.interfaces.append(MplsInterface(own.index, first, last, False, total, free))
            for (name, bsm_id), index in self.peers.table.items():
                if name == own.name:
                    up = row["state"] == RUNNING
                    rows.peers.append(PeerInterface(index, name, bsm_id, own.mtu, total, up))
                    rows.interfaces.append(
                        MplsInterface(index, first, LAST_LABEL, True, total, free)
                    )
        rows.interfaces.sort()
        rows.peers.sort()

    def _if_index(self, hop: NextHop) -> int:
        """Over a satellite that of the peer, once it is known."""
        name = self._router.rib.interface_name(hop.interface) or ""
        port = self._router.qids.ports.get(name)
        bsm_id = port.resolver.last_known(hop.gateway) if port and hop.gateway else None
        return (
            hop.interface if bsm_id is None else self.peers.table.get((name, bsm_id), hop.interface)
        )

    def _incoming(self, lsp_ids: dict[tuple[int, int], bytes]) -> Iterator[Connection]:
        fib = self._router.fib
        # A peer may have several addresses, and those not yet resolved share their link's ifIndex.
        tables: dict[int, list[tuple[NextHop | None, Ilm[int]]]] = {0: [(None, fib.ilm)]}
        for hop, each in fib.terminals.items():
            tables.setdefault(self._if_index(hop), []).append((hop, each.ilm))
        for index, shared in sorted(tables.items()):
            for label in sorted(set().union(*(table for _, table in shared))):
                for terminal, table in shared:
                    if nhlfe := table.get(label):
                        key, lsp_id = _key(1, index, label), lsp_ids.get((index, label), _NO_LSP_ID)
                        yield Connection(key, nhlfe, _owner(nhlfe), lsp_id, index, label, terminal)
                        break

    def _rules(self) -> Iterator[tuple[Prefix, Selector, Nhlfe]]:
        fib = self._router.fib
        for prefix, rules in sorted(fib.tunnel_ftn.items()):
            yield from [(prefix, selector, nhlfe) for selector, nhlfe in rules.items()]
        for prefix in sorted(fib.ldp_ftn):
            outranked = ANY in fib.tunnel_ftn.get(prefix, ()) or prefix in fib.exempt
            if (nhlfe := fib.ldp_ftn.get(prefix)) and not outranked:
                yield prefix, ANY, nhlfe

    def _branch_out(self, rows: Rows, connection: Connection) -> Branch:
        """Returns the first."""
        nhlfe = connection.nhlfe.current
        branches = [
            Branch(connection, number, path, self._if_index(path.egress.hop))
            for number, path in enumerate(nhlfe.paths[:255], 1)
            if path.out_label is not None
        ]
        rows.outgoing += branches
        rows.stacked += [(b, place) for b in branches for place in range(1, len(b.path.labels))]
        rows.branches += (branches := branches or [Branch(connection, 0, nhlfe, 0)])
        return branches[0]


def _key(kind: int, if_index: int, number: int) -> bytes:
    return bytes([kind]) + if_index.to_bytes(4) + number.to_bytes(4)


def _owner(nhlfe: Nhlfe) -> int:
    return OWNER_RSVP if isinstance(nhlfe.fec, str) and nhlfe is not POP else OWNER_LDP
