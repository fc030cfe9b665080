"""Graceful restart (RFC 3478), in both roles by one mechanism.

A peer whose session is lost stays a next hop for a while, with its mappings marked stale. A new
session inherits them. When we restart ourselves, the saved state brings back such peers, and our
own labels; the usual review then derives the same forwarding entries as before.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec import Struct

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.peer import Extras, Peer
from lsrd.ldp.session import Session
from lsrd.ldp.settings import LdpSettings, NeighborSettings, RestartSettings
from lsrd.ldp.terms import policy_for, terms_for
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Link
from lsrd.mpls.labels import FIRST_LABEL, FIRST_TERMINAL_LABEL, LAST_LABEL, is_bindable
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import (
    FAMILY_OCTETS,
    Address,
    Prefix,
    format_address,
    is_address,
    is_prefix,
    prefix_family,
    to_address,
)
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.ldp.message import LdpId

_UNSAVED_LABELS = 65_536  # So many may have been given out since the state was saved.


class SavedLink(Struct, frozen=True):
    name: str
    terminals: list[Address]
    """On a satellite link, the neighbour's addresses there. Else empty."""


class SavedPeer(Struct, frozen=True):
    lsr_id: Address
    links: list[SavedLink]
    addresses: list[Address]
    fecs: list[Prefix]
    labels: list[int]
    contexts: list[tuple[Prefix, Diffserv]]

    def is_sound(self) -> bool:
        addresses = [*self.addresses, *(a for link in self.links for a in link.terminals)]
        return (
            0 <= self.lsr_id < 1 << 32
            and all(map(is_address, addresses))
            and _are_bindings(self.fecs, self.labels, LAST_LABEL)
            and all(is_prefix(fec) and context.is_sound() for fec, context in self.contexts)
        )


class Saved(Struct, frozen=True):
    router_id: Address
    next_label: int
    fecs: list[Prefix]
    labels: list[int]
    peers: list[SavedPeer]

    def is_sound(self) -> bool:
        own = _are_bindings(self.fecs, self.labels, FIRST_TERMINAL_LABEL - 1)
        distinct = len({peer.lsr_id for peer in self.peers}) == len(self.peers)
        return own and distinct and all(peer.is_sound() for peer in self.peers)


def _are_bindings(fecs: list[Prefix], labels: list[int], last: int) -> bool:
    def fits(fec: Prefix, label: int) -> bool:
        return is_prefix(fec) and label <= last and is_bindable(label, prefix_family(fec))

    return len(set(fecs)) == len(fecs) == len(labels) and all(map(fits, fecs, labels))


@dataclass(slots=True)
class _Absent:
    peer: Peer
    terminals: list[NextHop]
    timer: Timer
    ours: bool
    """Whether it was we who restarted."""


class Restarts:
    def __init__(
        self, context: Context, local: LdpId, distribution: Distribution, fib: Fib
    ) -> None:
        self._context = context
        self._local = local
        self._distribution = distribution
        self._fib = fib
        self._absent: dict[Address, _Absent] = {}
        self._recovering: dict[Peer, Timer] = {}
        self.settings = RestartSettings()

    @property
    def absent(self) -> list[Peer]:
        return [each.peer for each in self._absent.values()]

    def is_absent(self, peer: Peer) -> bool:
        return peer.lsr_id in self._absent and self._absent[peer.lsr_id].peer is peer

    def recovery_time(self, lsr_id: Address) -> float:
        """For our FT Session TLV: 0 unless we have kept forwarding state that involves it."""
        absent = self._absent.get(lsr_id)
        if absent and absent.ours:
            return absent.timer.deadline - self._context.now
        return float(self.settings.recovery) if absent else 0

    def suspend(self, peer: Peer, graceful: bool, terminals: Iterable[NextHop]) -> None:
        """Its session has ended (3.3)."""
        if timer := self._recovering.pop(peer, None):
            timer.cancel()
        wait = min(peer.session.peer_reconnect_time, self.settings.reconnect) if graceful else 0
        if wait:
            self._context.info("ldp", f"keeping the labels of {peer.session.peer} for {wait:g} s")
            peer.links = dict(peer.links)
            self._keep(peer, list(terminals), wait, ours=False)
        else:
            self._distribution.disown(peer, set(peer.addresses))

    def resume(self, peer: Peer) -> None:
        """It has a new session."""
        if (absent := self._absent.get(peer.lsr_id)) is None:
            return
        theirs = peer.session.peer_recovery_time
        wait = min(theirs or 0, self.settings.recovery)
        if absent.ours and theirs != 0:  # With 0, it has restarted too, and kept nothing.
            wait = absent.timer.deadline - self._context.now
        if wait > 0:
            old = absent.peer
            peer.received, peer.extras = dict(old.received), dict(old.extras)
            peer.stale, peer.stale_addresses = set(old.received), set(old.addresses)
            self._distribution.own(peer, set(old.addresses))
            self._recovering[peer] = Timer(self._context, self._recovered, peer)
            self._recovering[peer].start(wait)
        self._forget(peer.lsr_id)

    def configure(self, settings: LdpSettings, own: Mapping[Address, NeighborSettings]) -> None:
        self.settings = settings.graceful_restart
        if self.settings.mode == "off":
            self.give_up()
        for peer in self.absent:
            peer.policy = policy_for(settings, own.get(peer.lsr_id), peer.policy.families)

    def links_lost(self, interfaces: set[int]) -> None:
        for peer in self.absent if interfaces else ():
            peer.links = {n: link for n, link in peer.links.items() if n not in interfaces}
            self._distribution.review_next_hops(peer.addresses, interfaces)

    def give_up(self) -> None:
        for lsr_id in list(self._absent):
            self._forget(lsr_id)

    def save(self, live: Iterable[tuple[Peer, list[NextHop]]]) -> Saved:
        """Copies, so that another thread can write them out."""
        absent = ((each.peer, each.terminals) for each in self._absent.values())
        peers = [_save_peer(peer, terminals) for peer, terminals in (*live, *absent) if peer.links]
        local, labels = self._distribution.advertiser.local, self._distribution.labels
        return Saved(self._local.lsr_id, labels.next, list(local), list(local.values()), peers)

    def restore(self, saved: Saved, settings: LdpSettings) -> None:
        """Before the first configuration, and with the kernel's interfaces known (3.1)."""
        distribution, present = self._distribution, self._distribution.rib.interfaces_by_name()
        distribution.labels.skip_to(saved.next_label + _UNSAVED_LABELS)
        for fec, label in zip(saved.fecs, saved.labels, strict=True):
            if label < FIRST_LABEL or distribution.labels.claim(label):
                distribution.advertiser.local[fec] = label
        if lost := len(distribution.labels.withheld.intersection(saved.labels)):
            why = "are in the kernel's MPLS table, so their FECs get others"
            self._context.warn("ldp", f"{lost} of the saved labels {why}")
        own = {to_address(each.lsr_id): each for each in settings.neighbors}
        for each in saved.peers:
            links, terminals = {}, []
            for name, addresses in ((link.name, link.terminals) for link in each.links):
                if (found := present.get(name)) and found.up:
                    links[found.index] = Link(
                        found.index, name, Address(0), found.mtu, bool(addresses)
                    )
                    terminals += [NextHop(found.index, address) for address in addresses]
            terms = terms_for(settings, None, on_demand=False, preserves=True)
            session = Session(self._context, 0, self._local, LdpId(each.lsr_id), terms)
            policy = policy_for(settings, own.get(each.lsr_id), frozenset(FAMILY_OCTETS))
            peer = Peer(session, links, policy, set(each.addresses))
            peer.received = dict(zip(each.fecs, each.labels, strict=True))
            peer.extras = {fec: Extras(context) for fec, context in each.contexts}
            distribution.next_hops.own(peer, peer.addresses)
            self._keep(peer, terminals, settings.graceful_restart.recovery, ours=True)

    def _keep(self, peer: Peer, terminals: list[NextHop], wait: float, ours: bool) -> None:
        peer.stale = set(peer.received)
        for terminal in terminals:
            self._fib.hold_terminal(terminal)
        timer = Timer(self._context, self._expired, peer.lsr_id)
        timer.start(wait)
        self._absent[peer.lsr_id] = _Absent(peer, terminals, timer, ours)

    def _expired(self, lsr_id: Address) -> None:
        self._context.warn("ldp", f"{format_address(lsr_id)} did not return; its labels are gone")
        self._forget(lsr_id)

    def _forget(self, lsr_id: Address) -> None:
        absent = self._absent.pop(lsr_id)
        absent.timer.cancel()
        self._distribution.disown(absent.peer, set(absent.peer.addresses))
        for terminal in absent.terminals:
            self._fib.release_terminal(terminal)

    def _recovered(self, peer: Peer) -> None:
        def drop(fec: Prefix) -> None:
            if fec in peer.stale and peer in self._distribution.advertiser.peers:
                peer.forget(fec)
                self._distribution.review(fec)

        del self._recovering[peer]
        self._distribution.disown(peer, peer.stale_addresses & peer.addresses)
        self._context.for_each(peer.stale, drop)


def _save_peer(peer: Peer, terminals: list[NextHop]) -> SavedPeer:
    links = [
        SavedLink(link.name, [t.gateway for t in terminals if t.interface == index and t.gateway])
        for index, link in peer.links.items()
    ]
    contexts = [(fec, extras.context) for fec, extras in peer.extras.items() if extras.context]
    fecs, labels = list(peer.received), list(peer.received.values())
    return SavedPeer(peer.lsr_id, links, list(peer.addresses), fecs, labels, contexts)
