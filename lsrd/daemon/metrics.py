"""The Prometheus metrics, read from live state at each scrape.

Labels come from the configuration, from addresses and from fixed sets. The one text from the wire,
an LSP's name, is made printable first.
"""

from collections import Counter

from prometheus_client.process_collector import ProcessCollector

from lsrd.core.text import printable
from lsrd.daemon.driver import Driver
from lsrd.daemon.router import RUNNING, Router
from lsrd.daemon.snapshot import Snapshot, in_slices
from lsrd.daemon.tables.ldp import es_blocks
from lsrd.daemon.tables.rsvp import lsp_state
from lsrd.daemon.tables.sisap import open_queues, qid_row
from lsrd.forwarding.model import FORWARDED, Outcome
from lsrd.ldp.economy.states import Cause
from lsrd.linux.kernel import KernelWatcher
from lsrd.sisap.queue import Holds
from lsrd.wire.address import format_address

_QID_LABELS = ("qid", "interface", "role", "destination")
_LSP_LABELS = ("qid", "name", "from", "to", "tunnel_id", "lsp_id")
_BOUNDED = ("qids", "ldp_neighbors", "tunnels", "lsps")
_QID_COLUMNS = {
    "rate_bps": ("lsrd_qid_rate_bps", "The reserved rate R, in bits a second."),
    "lease_s": ("lsrd_qid_lease_seconds", "The lease time; 0 for hard state."),
    "queued_octets": ("lsrd_qid_queued_bytes", "QidQOctetsLen."),
    "sent_octets": ("lsrd_qid_sent_bytes_total", "QidOctetsCounter."),
    "measured_bps": ("lsrd_qid_measured_rate_bps", "QidRate, in bits a second."),
    "measured_slack_s": ("lsrd_qid_measured_slack_seconds", "QidSlackTerm, the queuing delay."),
    "slack_s": ("lsrd_qid_slack_seconds", "The slack term S that was asked for."),
    "forwarded_packets": ("lsrd_qid_forwarded_packets_total", "LSPs' packets sent toward it."),
    "forwarded_octets": ("lsrd_qid_forwarded_bytes_total", "Their size, labels included."),
}


class Metrics:
    def __init__(self, router: Router, driver: Driver, kernel: KernelWatcher) -> None:
        self._router = router
        self._driver = driver
        self._kernel = kernel
        self._process = ProcessCollector(registry=None)
        self.reloads: Counter[tuple[str]] = Counter({("success",): 0, ("failure",): 0})

    async def render(self) -> bytes:
        """Large tables are read and written in slices: a thread would fight for the GIL."""
        snapshot = Snapshot(most_items=self._router.config.metrics.most_items)
        await self._qids(snapshot)
        self._sisap(snapshot)
        await self._ldp(snapshot)
        await self._rsvp(snapshot)
        await self._economy(snapshot)
        self._forwarding(snapshot)
        self._daemon(snapshot)
        omitted = {(kind,): snapshot.omitted(kind) for kind in _BOUNDED}
        snapshot.add("lsrd_metrics_omitted", "Items beyond metrics.most_items.", "kind", omitted)
        snapshot.families += self._process.collect()
        return await snapshot.write()

    async def _qids(self, out: Snapshot) -> None:
        """Each signalling QID has its series, and so do as many others as may."""
        router = self._router
        families = {key: out.family(*about, _QID_LABELS) for key, about in _QID_COLUMNS.items()}
        counts: Counter[tuple[str, str]] = Counter()
        late = Counter({(name,): 0 for name in router.qids.ports})
        async for port, queue in in_slices(open_queues(router)):
            counts[port.name, queue.kind.role] += 1
            reading, slack = (
                port.meter.readings.get(queue.qid),
                queue.granted and queue.granted.slack_s,
            )
            late[port.name,] += bool(reading and slack and reading.slack_s > slack)
            if queue.kind.role == "signalling" or out.has_room("qids"):
                row = qid_row(router, port, queue)
                labels = [str(row[label]) for label in _QID_LABELS]
                for key, family in families.items():
                    if isinstance(value := row[key], int | float):
                        family.add_metric(labels, value)
        out.add("lsrd_sisap_qids", "Open QIDs.", "interface role", counts)
        text = "QIDs whose measured slack term exceeds the one asked for."
        out.add("lsrd_sisap_qids_over_slack", text, "interface", late)

    def _sisap(self, out: Snapshot) -> None:
        qids = self._router.qids
        ports = {(name,): port for name, port in qids.ports.items()}
        out.add(
            "lsrd_sisap_signalling_up",
            "Whether the modem holds the signalling QID.",
            "interface",
            {key: port.signalling.holds is Holds.YES for key, port in ports.items()},
        )
        out.add(
            "lsrd_sisap_capacity_bps",
            "AllQidsAvaRate: the capacity that the modem last indicated, in bits a second.",
            "interface",
            {key: p.capacity_bps for key, p in ports.items() if p.capacity_bps is not None},
        )
        out.add(
            "lsrd_sisap_reserved_bps",
            "The sum of the reserved rates, in bits a second.",
            "interface",
            {key: port.booked_bps for key, port in ports.items()},
        )
        free = {key: port.ledger.unreserved_bps for key, port in ports.items()}
        out.add(
            "lsrd_sisap_unreserved_bps",
            "What a new LSP could have without preempting, in bits a second.",
            "interface",
            {key: max(0, rate) for key, rate in free.items() if rate is not None},
        )
        delays = {key: port.meter.trans_delay_s for key, port in ports.items()}
        out.add(
            "lsrd_sisap_trans_delay_seconds",
            "AllQidsTransDelay: the longest one-way delay of any QID, queuing aside.",
            "interface",
            {key: delay for key, delay in delays.items() if delay is not None},
        )
        out.add(
            "lsrd_sisap_preemptions_total",
            "LSPs that lost their reservation.",
            "interface cause",
            {(*k, c): n for k, port in ports.items() for c, n in port.ledger.preemptions.items()},
        )
        out.add(
            "lsrd_sisap_backend_up",
            "Whether the backend answers its calls.",
            "interface",
            {key: not qids.calls.failing(*key) for key in ports},
        )
        out.add(
            "lsrd_sisap_primitives_total",
            "Calls to the backend.",
            "interface primitive result",
            qids.calls.results,
        )
        out.add_histograms(
            "lsrd_sisap_primitive_duration_seconds",
            "From request to confirm or timeout.",
            "interface primitive",
            qids.calls.latency,
        )
        out.add(
            "lsrd_sisap_indications_total",
            "Indications from the modem.",
            "interface kind",
            qids.indications,
        )

    async def _ldp(self, out: Snapshot) -> None:
        ldp = self._router.ldp
        every = sorted(ldp.neighbors.values(), key=lambda neighbor: neighbor.id)
        up = sum(neighbor.peer is not None for neighbor in every)
        states = {("up",): up, ("down",): len(every) - up}
        out.add("lsrd_ldp_neighbors", "LDP neighbours, by their sessions.", "state", states)
        peers = {
            (format_address(n.id.lsr_id),): n.peer
            async for n in in_slices(every)
            if out.has_room("ldp_neighbors")
        }
        out.add(
            "lsrd_ldp_neighbor_up",
            "Whether the session with a discovered neighbour is operational.",
            "lsr_id",
            {key: peer is not None for key, peer in peers.items()},
        )
        out.add(
            "lsrd_ldp_remote_bindings",
            "Mappings held from a neighbour.",
            "lsr_id",
            {key: len(peer.received) for key, peer in peers.items() if peer},
        )
        stale = sum(
            len(p.stale) for p in (*ldp.distribution.advertiser.peers, *ldp.restarts.absent)
        )
        out.add("lsrd_ldp_stale_bindings", "Mappings kept over a restart.", "", {(): stale})
        local = len(ldp.distribution.advertiser.local)
        out.add("lsrd_ldp_local_bindings", "FECs that have a local label.", "", {(): local})

    async def _rsvp(self, out: Snapshot) -> None:
        rsvp = self._router.rsvp
        counts = Counter(dict.fromkeys(_LSP_STATES, 0))
        up = out.family("lsrd_rsvp_tunnel_up", "Whether a configured tunnel is up.", ["name"])
        async for name, tunnel in in_slices(list(rsvp.tunnels.items())):
            state = lsp_state(tunnel.carrying or tunnel.legs[0].lsp)
            if out.has_room("tunnels"):
                up.add_metric([printable(name)], state == "up")
            counts["head", state] += 1
        joins = out.family("lsrd_qid_lsp_info", "An RSVP-TE LSP uses this QID.", _LSP_LABELS)
        async for lsp in in_slices(list(rsvp.lsps.table.values())):
            for qid in nhlfe.qids if (nhlfe := lsp.nhlfe()) else ():
                if not out.has_room("lsps"):
                    continue
                ends = map(format_address, (lsp.sender.head, lsp.session.tail))
                numbers = (lsp.session.tunnel_id, lsp.sender.lsp_id)
                joins.add_metric([str(qid), printable(lsp.name), *ends, *map(str, numbers)], 1)
            if not lsp.head:
                counts[lsp.role, lsp_state(lsp)] += 1
        out.add("lsrd_rsvp_lsps", "RSVP-TE LSPs.", "role state", counts)
        repairs = {(): rsvp.lsps.repairs.count}
        out.add("lsrd_rsvp_repairs_total", "LSPs that were moved onto a bypass.", "", repairs)
        out.add("lsrd_te_links", "Links in the TE database.", "", {(): len(rsvp.te.database.links)})
        neighbors = list(rsvp.neighbors.table.values())
        hellos = Counter({("up",): 0, ("down",): 0})
        hellos.update(("down" if n.hello.up_since is None else "up",) for n in neighbors)
        out.add("lsrd_rsvp_neighbors", "RSVP neighbours, by their Hellos.", "hello", hellos)
        backlog = {(): sum(n.channel.waiting + n.channel.unacknowledged for n in neighbors)}
        out.add("lsrd_rsvp_backlog", "Messages not yet sent, or not acknowledged.", "", backlog)

    async def _economy(self, out: Snapshot) -> None:
        router = self._router
        economy = router.ldp.distribution.economy
        counts = Counter({("unblocked", ""): 0} | {("blocked", c.value): 0 for c in Cause})
        oldest = now = router.context.now
        async for lsp, entry in in_slices(es_blocks(router)):
            since, cause = (entry.since, entry.cause) if entry else (lsp.since, lsp.cause)
            counts["blocked" if cause else "unblocked", cause or ""] += 1
            oldest = oldest if since is None else min(oldest, since)
        out.add("lsrd_es_lsps", "Economy LSPs.", "state cause", counts)
        out.add(
            "lsrd_es_lsp_blocked_seconds",
            "How long the ES-LSP that was blocked first has been so.",
            "",
            {(): now - oldest},
        )
        out.add(
            "lsrd_es_lsp_failures_total",
            "Failures that blocked ES-LSPs.",
            "cause",
            {(c.value,): economy.spans.failures[c] for c in Cause if c is not Cause.ROUTE},
        )
        out.add(
            "lsrd_es_lsp_timeouts_total",
            "Blocks that lasted for ldp.economy_block_max.",
            "",
            {(): economy.machines.timeouts},
        )

    def _forwarding(self, out: Snapshot) -> None:
        router = self._router
        outcomes = router.installed.count_outcomes() if router.installed else Counter()
        out.add("lsrd_forwarding_engine", "The engine in use.", "engine", {(router.engine,): 1})
        out.add(
            "lsrd_forwarded_packets_total",
            "Packets that the engine sent on.",
            "action",
            {(kind.value,): outcomes[kind] for kind in FORWARDED},
        )
        out.add(
            "lsrd_dropped_packets_total",
            "Packets that the engine dropped.",
            "reason",
            {(kind.value,): outcomes[kind] for kind in Outcome if kind not in FORWARDED},
        )
        out.add(
            "lsrd_es_lsp_fallback_packets_total",
            "Packets of blocked ES-LSPs that were sent on as IP.",
            "",
            {(): outcomes[Outcome.FALLBACK]},
        )

    def _daemon(self, out: Snapshot) -> None:
        router, driver = self._router, self._driver
        context, fib = router.context, router.fib
        out.add(
            "lsrd_interface_up",
            "Whether a configured interface can carry signalling.",
            "interface",
            {(name,): state == RUNNING for name, state in router.interface_states.items()},
        )
        out.add(
            "lsrd_fib_entries",
            "Forwarding entries.",
            "table",
            {
                ("ilm",): len(fib.ilm) + sum(len(t.ilm) for t in fib.terminals.values()),
                ("ftn",): len(fib.ldp_ftn) + sum(map(len, fib.tunnel_ftn.values())),
            },
        )
        out.add("lsrd_labels_in_use", "Allocated local labels.", "", {(): router.labels.used})
        out.add(
            "lsrd_messages_total", "Protocol messages.", "protocol direction type", context.messages
        )
        out.add(
            "lsrd_drops_total",
            "Messages that were not acted on, or could not be sent.",
            "protocol reason",
            context.drops,
        )
        out.add(
            "lsrd_netlink_resyncs_total",
            "Times that the kernel's tables were read again in full.",
            "cause",
            {(cause,): count for cause, count in self._kernel.resyncs.items()},
        )
        out.add("lsrd_reloads_total", "Reloads of the configuration.", "result", self.reloads)
        out.add("lsrd_internal_errors_total", "Bugs that lsrd survived.", "", {(): driver.faults})
        out.add_histograms(
            "lsrd_event_loop_lag_seconds",
            "How late a timer that is set ten times a second fires.",
            "",
            {(): driver.lag},
        )


_LSP_STATES = [
    ("head", "up"),
    ("head", "pending"),
    ("head", "down"),
    ("transit", "up"),
    ("transit", "pending"),
    ("tail", "up"),
]
