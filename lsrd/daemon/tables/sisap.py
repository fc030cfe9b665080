"""The modems' queues."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, bsm_id_or_none
from lsrd.sisap.port import Port
from lsrd.sisap.queue import Holds, Queue


def open_queues(router: Router) -> Iterator[tuple[Port, Queue]]:
    """The queues that the modems have granted, and hold as far as we know."""
    for _, port in sorted(router.qids.ports.items()):
        for _, queue in sorted(port.queues.items()):
            if queue.granted is not None and queue.holds is not Holds.NO:
                yield port, queue


def qids(router: Router) -> Iterator[Row]:
    for port, queue in open_queues(router):
        assert queue.granted
        counters = port.counters.qids.get(queue.qid)
        installed = None if queue.kind.static else router.installed  # It sees only LSPs' packets.
        forwarded = installed.count_queue(queue.qid) if installed else None
        yield {
            "qid": queue.qid,
            "interface": port.name,
            "role": queue.kind.role,
            "owner": queue.name,
            "destination": bsm_id_or_none(queue.egress.bsm_id),
            "rate_bps": queue.granted.rate_bps,
            "slack_s": queue.granted.slack_s,
            "lease_s": queue.lease_s,
            "sent_octets": counters and counters.sent_octets,
            "queued_octets": counters and counters.queued_octets,
            "forwarded_packets": forwarded and forwarded.packets,
            "forwarded_octets": forwarded and forwarded.octets,
        }
