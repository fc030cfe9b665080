"""Label switching in Python (RFC 3032), with the uniform TTL model (RFC 3443, 3.1).

This is the whole of the `userspace` engine. Under `ebpf` it gets only what switch.c passes up:
packets that have expired, are too big, or are odd in some other way.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from lsrd.forwarding.complaints import Complaints
from lsrd.forwarding.model import ANY, Adjacency, Count, LabelKey, Outcome, shares
from lsrd.forwarding.pairs import NUMBER_SIZE
from lsrd.forwarding.tables import Tables
from lsrd.mpls.fib import Nhlfe, Numbering, Selection, Selector
from lsrd.mpls.labels import IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, ROUTER_ALERT
from lsrd.wire import echo, icmp, ip, ipv4, udp
from lsrd.wire.address import (
    Address,
    Prefix,
    covers,
    host_prefix,
    make_prefix,
    prefix_address,
    prefix_length,
    width,
)
from lsrd.wire.mpls import (
    BOTTOM,
    ENTRY_SIZE,
    ETHERTYPE_IPV4,
    ETHERTYPE_MPLS,
    LABEL_SHIFT,
    TC_MASK,
    TC_SHIFT,
    encode_stack,
    split_stack,
)

Key = TypeVar("Key")


class Output(Protocol):
    def transmit(self, adjacency: Adjacency, ethertype: int, packet: bytes, qid: int) -> bool: ...

    def deliver(self, interface: int, packet: bytes, steer: bool) -> bool:
        """Give the kernel a popped packet. Without `steer`, its FEC would only hand it back."""

    def hand_back(self, packet: bytes) -> bool:
        """Give the kernel a packet that it has routed to us, to go by the main table."""

    def originate(self, packet: bytes) -> bool:
        """Send a packet as the host's own, so that an ICMP error finds its way back through NAT."""


class _Exit(NamedTuple):
    adjacency: Adjacency
    qid: int
    phb: int


def _exit(nhlfe: Nhlfe, adjacency: Adjacency, tc: int, outcome: Outcome) -> _Exit:
    treatment = nhlfe.treatment
    own = 0 if outcome is Outcome.FALLBACK else nhlfe.egress.qid or 0
    return _Exit(adjacency, own and (treatment.qids[tc] or own), treatment.phbs[tc])


def _is_within(inner: Prefix, outer: Prefix) -> bool:
    return prefix_length(outer) <= prefix_length(inner) and covers(outer, prefix_address(inner))


EchoListener = Callable[[int, int | None, Nhlfe | None, bytes, int], None]
"""Hears of an echo request that ends here: its interface, label, entry, IP packet and depth."""


class Switch:
    def __init__(
        self, tables: Tables, output: Output, clock: Callable[[], float], on_echo: EchoListener
    ) -> None:
        self._tables = tables
        self._output = output
        self._clock = clock
        self._complaints = Complaints(tables.rib, clock)
        self.satellites: frozenset[int] = frozenset()
        self.shared: frozenset[int] = frozenset()
        """The interfaces that the kernel's own MPLS takes packets from too."""
        self.on_echo = on_echo

    def inject(self, nhlfe: Nhlfe, packet: bytes, ttl: int) -> bool:
        """Send a packet of our own down an LSP. False until its next hop is resolved."""
        adjacency = self._tables.hops.adjacencies[nhlfe.egress.hop]
        if adjacency.header:
            tc = nhlfe.treatment.tcs[ip.dscp(packet)]
            stack = encode_stack(nhlfe.labels, tc << TC_SHIFT, ttl)
            self._transmit(_exit(nhlfe, adjacency, tc, Outcome.PUSH), stack, packet)
        return bool(adjacency.header)

    def labelled(self, interface: int, source: bytes, packet: bytes) -> bool:
        """Returns False, having done nothing, for a packet that is the kernel's to switch."""
        if interface in self.shared and not self._is_ours(interface, source, packet):
            return False
        self._tables.outcomes[self._switch(interface, source, packet)] += 1
        return True

    def steered(
        self, packet: bytes, path: int | None = None, matched: Prefix | None = None
    ) -> None:
        """An IP packet that the kernel has routed, and so has counted our hop for.

        It may have chosen the `path`, and have `matched` the source before translating it.
        """
        self._tables.outcomes[self._push(packet, path, matched)] += 1

    def _is_ours(self, interface: int, source: bytes, packet: bytes) -> bool:
        stack, inner = split_stack(packet)
        words = (stack[at : at + 3] for at in range(0, len(stack), ENTRY_SIZE))
        labels = (int.from_bytes(word) >> 4 for word in words)
        if (label := next((n for n in labels if n > IPV6_EXPLICIT_NULL), None)) is None:
            return echo.is_request(inner)
        return bool(self._tables.ilm.get(label) or self._tables.ilm.get((interface, source, label)))

    def _switch(self, interface: int, source: bytes, packet: bytes) -> Outcome:
        tables, satellite = self._tables, interface in self.satellites
        if satellite and (interface, source) not in tables.sources:
            return Outcome.UNKNOWN_SOURCE
        alert = False
        for end in range(ENTRY_SIZE, len(packet) + 1, ENTRY_SIZE):
            top = int.from_bytes(packet[end - ENTRY_SIZE : end])
            label = top >> LABEL_SHIFT
            if top & BOTTOM or label > IPV6_EXPLICIT_NULL:
                break
            alert |= label == ROUTER_ALERT
        else:
            return Outcome.MALFORMED
        ttl, bottom, rest = packet[3], top & BOTTOM, packet[end:]
        is_echo = bool(bottom) and echo.is_request(rest)
        if label in (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL):
            if is_echo:
                self.on_echo(interface, None, None, rest, 1)
                return Outcome.ECHO
            return self._pop_to_kernel(interface, rest, ttl, Outcome.POP)
        key: LabelKey = (interface, source, label)
        if not (satellite and tables.ilm.get(key)):
            key = label
        nhlfe = tables.ilm.get(key)
        if is_echo and (ttl <= 1 or (nhlfe and (nhlfe.out_label is None or nhlfe.falls_back))):
            self.on_echo(interface, label, nhlfe, rest, 1)
            return Outcome.ECHO
        if ttl <= 1 and not bottom and echo.is_request((beneath := split_stack(rest))[1]):
            self.on_echo(interface, label, nhlfe, beneath[1], 1 + len(beneath[0]) // ENTRY_SIZE)
            return Outcome.ECHO
        if nhlfe is None:
            return Outcome.UNKNOWN_LABEL
        if isinstance(nhlfe.protection, Selection):
            outcome = self._select(interface, nhlfe.protection, rest if bottom else b"", ttl)
            if outcome is Outcome.POP:
                self._count(tables.label_counts, key, len(packet), outcome)
            return outcome
        nhlfe = self._path(nhlfe, rest if bottom else b"")
        adjacency, labels, outcome = self._way(nhlfe, Outcome.SWAP, Outcome.POP)
        if not bottom and (outcome is Outcome.FALLBACK or nhlfe.out_label is None):
            return Outcome.STACKED_FALLBACK if outcome is Outcome.FALLBACK else Outcome.NO_LABEL
        if adjacency is None:
            if (result := self._pop_to_kernel(interface, rest, ttl, outcome)) is outcome:
                self._count(tables.label_counts, key, len(packet), outcome)
            return result
        if not adjacency.header:
            return Outcome.UNRESOLVED
        if not bottom and len(rest) < ENTRY_SIZE:
            return Outcome.MALFORMED
        if alert and (labels or not bottom):  # It goes back on (RFC 3032, 2.1).
            labels = (ROUTER_ALERT, *labels)
        ttl = max(ttl - 1, 0)
        if labels:
            stack, inner = split_stack(encode_stack(labels, top & TC_MASK, ttl, bottom) + rest)
        elif not bottom:
            stack, inner = split_stack(rest[:3] + bytes((ttl,)) + rest[ENTRY_SIZE:])
        elif whole := ip.trimmed(rest):
            stack, inner = b"", ip.with_ttl(whole, ttl)
        else:
            return Outcome.MALFORMED
        exit_ = _exit(nhlfe, adjacency, (top & TC_MASK) >> TC_SHIFT, outcome)
        if not ttl:
            self._report(self._complaints.expired(interface, packet), exit_, stack)
            return Outcome.TTL_EXPIRED
        if failure := self._send(exit_, stack, inner, interface, packet):
            return failure
        self._count(tables.label_counts, key, len(packet), outcome)
        return outcome

    def _push(self, received: bytes, path: int | None, matched: Prefix | None) -> Outcome:
        if (packet := ip.trimmed(received)) is None:
            return Outcome.MALFORMED
        found = self._classify(packet, matched)
        adjacency, outcome = None, Outcome.UNLABELLED
        if found and isinstance(found[2].protection, Numbering):
            if (outcome := self._duplicate(found[2], found[2].protection, packet)) is Outcome.PUSH:
                self._count(self._tables.fec_counts, found[:2], len(packet), outcome)
            return outcome
        if found:
            nhlfe = self._path(found[2], packet, path)
            adjacency, labels, outcome = self._way(nhlfe, Outcome.PUSH, Outcome.UNLABELLED)
        if not (found and adjacency):
            # The kernel is about to count our hop a second time.
            if not self._output.hand_back(ip.with_ttl(packet, min(ip.ttl(packet) + 1, 255))):
                return Outcome.SEND_FAILED
        elif not adjacency.header:
            return Outcome.UNRESOLVED
        else:
            tc = nhlfe.treatment.tcs[ip.dscp(packet)]
            stack = encode_stack(labels, tc << TC_SHIFT, ip.ttl(packet))
            exit_ = _exit(nhlfe, adjacency, tc, outcome)
            if failure := self._send(exit_, stack, packet, adjacency.interface, b""):
                return failure
        if found:
            self._count(self._tables.fec_counts, found[:2], len(packet), outcome)
        return outcome

    def _duplicate(self, nhlfe: Nhlfe, numbering: Numbering, packet: bytes) -> Outcome:
        hops, outcome = self._tables.hops, Outcome.UNRESOLVED
        ways = [(path, hops.adjacencies[path.egress.hop]) for path in nhlfe.paths]
        ways = [(path, adjacency) for path, adjacency in ways if adjacency.header]
        size = ENTRY_SIZE + NUMBER_SIZE + len(packet)
        if any(size + udp.OVERHEAD * bool(way.ends) > way.mtu for _, way in ways):
            return Outcome.SEND_FAILED  # The route's MTU keeps this rare.
        pair = hops.pairs[numbering]
        number, pair.sequence = pair.sequence.to_bytes(NUMBER_SIZE), (pair.sequence + 1) % 2**32
        for path, adjacency in ways:
            tc = path.treatment.tcs[ip.dscp(packet)]
            stack = encode_stack(path.labels, tc << TC_SHIFT, ip.ttl(packet))
            exit_ = _exit(path, adjacency, tc, Outcome.PUSH)
            if not self._send(exit_, stack, number + packet, adjacency.interface, b""):
                outcome = Outcome.PUSH
        return outcome

    def _select(self, interface: int, selection: Selection, numbered: bytes, ttl: int) -> Outcome:
        selector = self._tables.hops.pairs[selection].selector
        if selector is None or ip.trimmed(numbered[NUMBER_SIZE:]) is None:
            return Outcome.MALFORMED
        if not selector.keeps(int.from_bytes(numbered[:NUMBER_SIZE]), self._clock()):
            return Outcome.DUPLICATE
        return self._pop_to_kernel(interface, numbered[NUMBER_SIZE:], ttl, Outcome.POP)

    def _classify(
        self, packet: bytes, matched: Prefix | None
    ) -> tuple[Prefix, Selector, Nhlfe] | None:
        destination, ftn = ip.destination(packet), self._tables.ftn
        for length in self._tables.lengths:
            if length > width(destination):
                continue
            prefix = make_prefix(destination, length)
            if (entry := ftn.get(prefix)) is None:
                continue
            if isinstance(entry, Nhlfe):
                return prefix, ANY, entry
            source, dscp = matched or host_prefix(ip.source(packet)), ip.dscp(packet)
            for selector, nhlfe in entry.rules.items():
                if selector.dscp in (None, dscp) and _is_within(source, selector.source):
                    return prefix, selector, nhlfe
            if entry.default:
                return prefix, ANY, entry.default
            if entry.routed:
                break
        return None

    def _path(self, nhlfe: Nhlfe, packet: bytes, share: int | None = None) -> Nhlfe:
        if not nhlfe.others:
            return nhlfe.current if nhlfe.protection else nhlfe
        paths = nhlfe.paths
        numbers = shares(tuple([path.weight for path in paths]))
        if share is None:
            share = ip.flow_hash(packet, self._tables.seed) % len(numbers)
        return paths[numbers[share] if share < len(numbers) else 0]

    def _way(
        self, nhlfe: Nhlfe, labelled: Outcome, bare: Outcome
    ) -> tuple[Adjacency | None, tuple[int, ...], Outcome]:
        """Where a packet goes (None: to the kernel), under what labels, and what that is called."""
        adjacencies, fallback = self._tables.hops.adjacencies, nhlfe.fallback
        if fallback and fallback.active:
            detour = adjacencies.get(fallback.detour) if fallback.detour else None
            return detour if detour and detour.header else None, (), Outcome.FALLBACK
        if nhlfe.out_label is None:
            return None, (), bare
        labels = nhlfe.labels
        return adjacencies[nhlfe.egress.hop], labels, labelled if labels else bare

    def _pop_to_kernel(self, interface: int, rest: bytes, ttl: int, outcome: Outcome) -> Outcome:
        """The kernel counts our hop, and reports an expired packet, as for any other."""
        if (packet := ip.trimmed(rest)) is None:
            return Outcome.MALFORMED
        sent = self._output.deliver(
            interface, ip.with_ttl(packet, ttl), outcome is not Outcome.FALLBACK
        )
        return outcome if sent else Outcome.SEND_FAILED

    def _send(
        self, exit_: _Exit, stack: bytes, inner: bytes, interface: int, received: bytes
    ) -> Outcome | None:
        """RFC 3032, 3.4. Returns why the packet was not sent, if it was not."""
        wrapping = udp.OVERHEAD if stack and exit_.adjacency.ends else 0
        room, pieces = exit_.adjacency.mtu - wrapping - len(stack), [inner]
        if len(inner) > room:
            packet = ip.trimmed(inner)
            if packet and ip.is_ipv6(packet) and len(stack) == ENTRY_SIZE:
                # No sender can go below this, so a packet of that size does without its label.
                if len(packet) <= min(ip.SMALLEST_IPV6_MTU, exit_.adjacency.mtu):
                    sent = self._transmit(exit_, b"", ip.with_ttl(packet, stack[3]))
                    return None if sent else Outcome.SEND_FAILED
                room = max(room, ip.SMALLEST_IPV6_MTU)
            if packet and not ip.may_fragment(packet) and room > 0:
                if received or self._has_route(ip.source(packet)):
                    error = self._complaints.too_big(interface, received, packet, room)
                    self._report(error, exit_, stack)
                elif error := self._complaints.as_if_returned(packet, room):
                    self._output.deliver(interface, error, True)
                return Outcome.TOO_BIG
            if not (
                packet and ip.may_fragment(packet) and (pieces := ipv4.fragments(packet, room))
            ):
                return Outcome.TOO_BIG
        for piece in pieces:
            if not self._transmit(exit_, stack, piece):
                return Outcome.SEND_FAILED
        if exit_.qid:
            octets = wrapping + len(stack) + len(inner)
            self._count(self._tables.hops.queue_counts, exit_.qid, octets, Outcome.SWAP)
        return None

    def _transmit(self, exit_: _Exit, stack: bytes, inner: bytes) -> bool:
        adjacency, qid, phb = exit_
        ethertype, packet = ETHERTYPE_MPLS if stack else ip.ethertype(inner), stack + inner
        if adjacency.ends:  # The satellite network sorts by DSCP, and is told of no QID.
            ethertype, qid = ETHERTYPE_IPV4 if stack else ethertype, 0
            flow = ip.flow_hash(inner, self._tables.seed) if len(stack) == ENTRY_SIZE else 0
            packet = udp.wrap(*adjacency.ends, phb, flow, packet) if stack else inner
        return self._output.transmit(adjacency, ethertype, packet, qid)

    def _has_route(self, address: Address) -> bool:
        rib = self._tables.rib
        return address in rib.addresses or bool((rib.lookup(address) or (None, ()))[1])

    def _report(self, error: bytes | None, exit_: _Exit, stack: bytes) -> None:
        """With no route to the sender, the error goes the way the packet would have (2.3.2)."""
        if error is None:
            return
        if self._has_route(ip.destination(error)):
            self._output.originate(error)
        else:
            fresh = bytearray(stack)
            fresh[3::ENTRY_SIZE] = bytes([icmp.TTL]) * (len(stack) // ENTRY_SIZE)
            self._transmit(exit_, bytes(fresh), error)

    @staticmethod
    def _count(counts: dict[Key, Count], key: Key, octets: int, outcome: Outcome) -> None:
        if (count := counts.get(key)) is None:
            count = counts[key] = Count()
        count.packets += 1
        count.octets += octets
        count.fallback_packets += outcome is Outcome.FALLBACK
