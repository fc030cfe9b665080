"""The U-plane of a backend that carries packets: frames on a TAP become SI-U-UNITDATA.

A frame's MAC addresses are BSM_IDs. ARP does not cross the SI-SAP (TS 102 856-2, annex A, note 2):
it is answered here, from SI-SAP address resolution.
"""

import struct
from collections.abc import Callable, Sequence

from lsrd.linux.tap import Tap
from lsrd.mpls.interfaces import InterfaceAddress, address_toward
from lsrd.sisap import (
    Backend,
    BsmId,
    Cause,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
    UnitdataIndication,
    UnitdataRequest,
)
from lsrd.sisap.calls import Answer, Request
from lsrd.wire import ip
from lsrd.wire.address import Address
from lsrd.wire.ldp.codes import PORT as LDP_PORT
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS, QID_SOURCE
from lsrd.wire.rsvp.codes import PROTOCOL as RSVP

_ETHERTYPE_ARP, _ETHERTYPE_MPLS_MULTICAST = 0x0806, 0x8848
_SDU_TYPES = (ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS, _ETHERTYPE_MPLS_MULTICAST)
_ARP = struct.Struct("!8s6sI6sI")
_ARP_REQUEST, _ARP_REPLY = (b"\0\x01\x08\0\x06\x04\0" + bytes([kind]) for kind in (1, 2))
_HEADER = 14
_ONE_HOP_RSVP = bytes([1, RSVP])


class UserPlane:
    def __init__(
        self,
        interface: str,
        backend: Backend,
        resolve: Callable[[Address], None],
        complain: Callable[[str, BaseException], None],
        addresses: Callable[[], Sequence[InterfaceAddress]],
    ) -> None:
        """`resolve` comes back to `announce`. `addresses` are the TAP's, of IPv4.

        Raises OSError.
        """
        self._backend = backend
        self._resolve = resolve
        self._complain = complain
        self._addresses = addresses
        self._open: set[int] = set()
        self._signalling = self._plain = 0
        self._signalling_dscps: tuple[int, ...] = ()
        self._by_dscp: dict[int, int] = {}
        self._tap = Tap(interface, self._from_kernel)
        self.close = self._tap.close

    def follow(self, request: Request, answer: Answer) -> None:
        """Learn which queues there are, and what belongs in them."""
        if isinstance(request, QueueCloseRequest):
            self._open.discard(request.qid)
        elif isinstance(request, QueueOpenRequest | QueueModifyRequest) and answer is Cause.SUCCESS:
            self._open.add(request.qid)
            if request.ip_queue_label == "signalling":
                self._signalling, self._signalling_dscps = request.qid, request.dscps
            elif request.ip_queue_label == "ip":
                self._plain = request.qid
            else:
                self._by_dscp.update(dict.fromkeys(request.dscps, request.qid))

    def deliver(self, unit: UnitdataIndication) -> None:
        if unit.sdu_type in _SDU_TYPES:
            self._learn(unit)
            addresses = unit.destination.to_bytes(6) + unit.source.to_bytes(6)
            self._tap.send(addresses + unit.sdu_type.to_bytes(2) + unit.sdu)

    def _learn(self, unit: UnitdataIndication) -> None:
        """An RSVP Hello comes straight from its sender, as an ARP request would have. To answer
        it then takes no round trip to the network control centre."""
        sdu = unit.sdu
        if unit.sdu_type == ETHERTYPE_IPV4 and sdu[:1] == b"\x45" and sdu[8:10] == _ONE_HOP_RSVP:
            self.announce(Address(int.from_bytes(sdu[12:16])), unit.source, _ARP_REQUEST)

    def announce(self, address: Address, bsm_id: BsmId, kind: bytes = _ARP_REPLY) -> None:
        settings, own = self._backend.settings, self._addresses()
        if own and settings.link_address is not None and not address >> 32:
            to, source = settings.link_address.to_bytes(6), bsm_id.to_bytes(6)
            message = _ARP.pack(
                kind, source, address, to, address_toward(own, address) or own[0].address
            )
            self._tap.send(to + source + _ETHERTYPE_ARP.to_bytes(2) + message)

    def _from_kernel(self, frame: bytes) -> None:
        sdu_type, sdu = int.from_bytes(frame[12:_HEADER]), frame[_HEADER:]
        if sdu_type == _ETHERTYPE_ARP and len(sdu) >= _ARP.size:
            kind, _, sender, _, target = _ARP.unpack_from(sdu)
            if kind == _ARP_REQUEST and sender not in (0, target):
                self._resolve(target)
        if sdu_type not in _SDU_TYPES:
            return
        qid = int.from_bytes(frame[10:12]) if frame[6:10] == QID_SOURCE else 0
        if qid not in self._open:
            qid = self._plain if sdu_type == ETHERTYPE_MPLS else self._classify(sdu)
        request = UnitdataRequest(
            destination=BsmId(int.from_bytes(frame[:6])),
            source=self._backend.settings.link_address or BsmId(0),
            qid=qid,
            sdu_type=sdu_type,
            sdu=sdu,
        )
        try:
            self._backend.unitdata(request)
        except (Exception, SystemExit) as error:
            self._complain("unitdata", error)

    def _classify(self, sdu: bytes) -> int:
        if (packet := ip.trimmed(sdu)) is None:
            return self._plain
        dscp = ip.dscp(packet)
        if _is_neighbor_discovery(packet) or (
            dscp in self._signalling_dscps and _is_signalling(packet)
        ):
            return self._signalling
        qid = self._by_dscp.get(dscp, 0)
        return qid if qid in self._open else self._plain


def _is_signalling(packet: bytes) -> bool:
    protocol, payload = ip.transport(packet)
    return protocol == RSVP or (
        protocol in (ip.TCP, ip.UDP) and LDP_PORT.to_bytes(2) in (payload[:2], payload[2:4])
    )


def _is_neighbor_discovery(packet: bytes) -> bool:
    return ip.transport(packet)[0] == ip.ICMPV6 and ip.ttl(packet) == 255
