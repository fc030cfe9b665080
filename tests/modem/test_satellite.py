"""The emulator in virtual time."""

from ipaddress import ip_address
from random import Random

import pytest

from lsrd.core.context import Context
from lsrd.modem.satellite import Satellite
from lsrd.sisap import BROADCAST, BsmId, QidSpec, QueueOpenRequest, UnitdataRequest
from lsrd_remote import frames
from lsrd_remote.frames import Frame, Kind


class Station:
    congested = False

    def __init__(self, sky, number, *queues):
        self.sky, self.bsm_id, self.arrivals = sky, BsmId(2 << 40 | number), []
        self.terminal = sky.log_on(self, Frame(Kind.LOGON, self.bsm_id.to_bytes(6) + bytes(2)))
        for qid, (label, rate) in enumerate(queues, 1):
            spec = QidSpec(rate_bps=rate)
            request = QueueOpenRequest(
                qid=qid, ip_queue_label=label, qidspec=spec, destination=BROADCAST, lease_s=0
            )
            sky.receive(self.terminal, Frame(Kind.QUEUE_OPEN, frames.encode_queue(request)))
        run(sky, 1)

    def send(self, frame):
        self.last = frame
        if frame.kind == Kind.UNITDATA_IND:
            self.arrivals.append((self.sky.context.now, frames.decode_indication(frame.body)))

    def offer(self, qid, to):
        unit = UnitdataRequest(
            destination=to, source=BsmId(7), qid=qid, sdu_type=0x0800, sdu=bytes([qid]) * 125
        )
        self.sky.receive(self.terminal, Frame(Kind.UNITDATA_REQ, frames.encode_request(unit)))


def run(sky, seconds):
    context, end = sky.context, sky.context.now + seconds
    while (deadline := context.next_deadline()) <= end:
        context.now = deadline
        context.advance()
    context.now = end


def satellite(loss=0):
    return Satellite(Context(0, Random(0)), 1_000_000, 0.3, loss)


def test_a_packet_takes_its_time_and_bears_its_true_source():
    sky = satellite()
    sender, near, far = Station(sky, 1, ("ip", 0)), Station(sky, 2), Station(sky, 3)
    sender.offer(1, near.bsm_id)
    sender.offer(1, BROADCAST)
    sender.offer(9, near.bsm_id)
    run(sky, 1)
    assert [when for when, _ in near.arrivals] == pytest.approx([3.301, 3.302])
    assert [unit.source for _, unit in far.arrivals] == [sender.bsm_id]
    assert not sender.arrivals


@pytest.mark.parametrize(("capacity", "spare"), [(1_000_000, 150), (700_000, 75)])
def test_rates_are_kept_and_the_rest_is_shared(capacity, spare):
    sky = satellite()
    queues = (("ef", 100_000), ("rsvp", 300_000), ("ldp", 0), ("ip", 0))
    sender, receiver = Station(sky, 1, *queues), Station(sky, 2)
    sky.fade(capacity, None)
    for _ in range(3000):
        for qid in (1, 2, 3, 4):
            sender.offer(qid, receiver.bsm_id)
        run(sky, 0.001)
    second = [unit.sdu[0] for when, unit in receiver.arrivals if when > sky.context.now - 1]
    shares = [100 + spare, 300 + spare, spare, spare]
    assert [second.count(qid) for qid in (1, 2, 3, 4)] == pytest.approx(shares, abs=2)


def test_loss_and_outage():
    sky = satellite(loss=0.1)
    sender, receiver = Station(sky, 1, ("ip", 0)), Station(sky, 2)
    for number in range(2000):
        if number == 1000:
            sky.fade(0, sender.terminal)
        sender.offer(1, receiver.bsm_id)
        run(sky, 0.002)
    assert 870 < len(receiver.arrivals) < 930


def test_an_address_that_was_doubled_for_a_moment_stays_its_owners():
    sky, address = satellite(), ip_address("198.18.1.1")
    owner, other = Station(sky, 1), Station(sky, 2)
    for station, addresses in ((owner, [address]), (other, [address]), (other, [])):
        sky.receive(station.terminal, Frame(Kind.ADDRESSES, frames.encode_addresses(addresses)))
    sky.receive(other.terminal, Frame(Kind.RESOLVE, frames.encode_addresses([address]), 1))
    run(sky, 1)
    assert frames.decode_bsm_id(other.last.body) == owner.bsm_id
