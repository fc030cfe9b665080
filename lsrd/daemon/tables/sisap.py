"""The modems' queues."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, bsm_id_or_none
from lsrd.sisap.port import Port
from lsrd.sisap.queue import Holds, Queue
from lsrd.sisap.shares import QueueShare


def open_queues(router: Router) -> Iterator[tuple[Port, Queue]]:
    """The queues that the modems have granted, and hold as far as we know."""
    for _, port in sorted(router.qids.ports.items()):
        for _, queue in sorted(port.queues.items()):
            if queue.granted is not None and queue.holds is not Holds.NO:
                yield port, queue


def qids(router: Router) -> Iterator[Row]:
    return (qid_row(router, port, queue) for port, queue in open_queues(router))


def qid_row(router: Router, port: Port, queue: Queue) -> Row:
    assert queue.granted
    reading, share = port.meter.readings.get(queue.qid), queue.owner
    flows = share.flows if isinstance(share, QueueShare) else {}
    installed = router.installed if queue.kind.role == "lsp" else None  # It sees no others.
    forwarded = installed.count_queue(queue.qid) if installed else None
    return {
        "qid": queue.qid,
        "interface": port.name,
        "role": queue.kind.role,
        "owner": queue.name,
        "ip_queue_label": queue.label,
        "reservations": len(flows),
        "destination": bsm_id_or_none(queue.egress.bsm_id),
        "rate_bps": queue.granted.rate_bps,
        "slack_s": queue.granted.slack_s,
        "lease_s": queue.lease_s,
        "sent_octets": reading and reading.sent_octets,
        "queued_octets": reading and reading.queued_octets,
        "measured_bps": reading and round(reading.rate_bps),
        "measured_slack_s": reading and round(reading.slack_s, 6),
        "forwarded_packets": forwarded and forwarded.packets,
        "forwarded_octets": forwarded and forwarded.octets,
    }
