"""One RSVP neighbour: what it can do, and whether it is there."""

import math
from collections.abc import Callable
from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.mpls.fib import Egress, Fallback, Nhlfe
from lsrd.mpls.interfaces import Link, signalling_dscp
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.channel import Channel, Draft, Once, Pace, Parcel
from lsrd.rsvp.effects import SendDatagram, SendLabelled
from lsrd.rsvp.hello import HelloSession
from lsrd.rsvp.integrity import Keyring
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.settings import RsvpSettings
from lsrd.rsvp.soft import Heard, Keeper, Refresher, Told
from lsrd.wire.address import Address, format_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import encode_objects
from lsrd.wire.rsvp.codes import PROTOCOL, MessageType, Problem
from lsrd.wire.rsvp.delivery import FLOW_CONTROL, REFRESH_INDEPENDENT, Capability, Hello
from lsrd.wire.rsvp.message import REDUCES_REFRESHES

_IDLE_TIME = 30.0
_GREETING_TRIES = 2.5  # in units of patience: time for a second Hello to be answered


class Listener(Protocol):
    """What neighbours need from the LSPs."""

    def draft(self, told: Told) -> Draft: ...
    def expired(self, heard: Heard) -> None: ...
    def neighbor_lost(self, neighbor: "Neighbor", problem: Problem) -> None: ...
    def neighbor_silent(self, neighbor: "Neighbor") -> None: ...


class Host(Protocol):
    """What a neighbour needs from the table of them."""

    context: Context
    router_id: Address
    settings: RsvpSettings
    keyring: Keyring
    traits: LinkTraits
    listener: Listener

    def next_id(self) -> int: ...
    def next_instance(self) -> int: ...
    def forget(self, neighbor: "Neighbor") -> None: ...


class Neighbor:
    ADJACENT = True

    def __init__(self, host: Host, link: Link, address: Address, pace: Pace, instance: int) -> None:
        self._host = host
        self._context = context = host.context
        self._idle = Timer(context, self._check)
        self._used = False
        self._expecting_since = math.inf
        self._offers_reduction: bool | None = None
        self._capabilities = 0
        self._terms = (False, 0.0)
        self._hello_interval = 0.0
        self.link = link
        self.link_pace = pace
        self.address = address
        self.key = link.index, address
        self.switch = Fallback(None)
        """Thrown when it is lost, which sends its protected LSPs through their bypasses."""
        self.local = link.address_toward(address)
        """The address by which it knows us."""
        self.egress = Egress(NextHop(link.index, address))
        self.keyring = host.keyring
        self.next_id = host.next_id
        self.heard_at = -math.inf
        self.flags = 0
        self.reduces = self.independent = self.controls_flow = False
        self.period = 0.0
        self.channel = Channel(context, self)
        self.told = Refresher(context, self)
        self.heard = Keeper(context, self)
        self.hello = HelloSession(context, self, instance)
        self.configure()
        self._idle.start(_IDLE_TIME)

    def __str__(self) -> str:
        return f"{format_address(self.address)} on {self.link.name}"

    @property
    def in_use(self) -> bool:
        return bool(self.told.states or self.heard.states or self.channel.unacknowledged)

    @property
    def hello_interval(self) -> float:
        return self._hello_interval

    @property
    def patience(self) -> float:
        """Rf: how long an answer may take."""
        return 1.0 if self.link.satellite else 0.5

    def configure(self) -> None:
        own = self._host.traits.settings(self.link).hello_interval
        interval = float(self._host.settings.usual_hello_interval if own is None else own)
        if self.ADJACENT and interval != self._hello_interval:
            self._hello_interval = interval
            if interval:
                self.hello.retime()
            else:
                self.hello.stop()
        self._review_terms()

    def wanted(self) -> None:
        """It has a new state."""
        self._used = True
        if self.hello.start() and not self.hello.theirs and self._offers_reduction is not False:
            self.channel.hold(_GREETING_TRIES * self.patience)

    def close(self) -> None:
        self._idle.cancel()
        self.hello.stop()
        self.heard.close()
        self._hello_interval = 0
        self._void()

    def send(self, kind: MessageType, draft: Draft) -> None:
        """A message that carries no state."""
        parcel = Once(kind, draft)
        parcel.id = self.next_id()
        self.channel.send(parcel)

    def spoke(self, flags: int) -> None:
        """It has sent a message with these in its header."""
        self.heard_at = self._context.now
        if (offers := bool(flags & REDUCES_REFRESHES)) != self._offers_reduction:
            self._offers_reduction = offers
            self._review_terms()
            if not offers:
                self.channel.release()

    def greeted(self, hello: Hello, capability: Capability | None) -> None:
        if self.ADJACENT and not self.hello.is_stale(hello):
            self._capabilities = capability.flags if capability else 0
            self.hello.receive(hello)
            self._review_terms()

    # What follows serves the channel, the soft state and the Hello session.

    def costs(self) -> tuple[float, float]:
        rate = self._host.traits.signalling_bps(self.link)
        return 8 / rate if rate else 0, 0 if self.controls_flow else 1 / self._host.settings.pace

    def draft(self, parcel: Parcel) -> Draft:
        if isinstance(parcel, Once):
            return parcel.draft
        assert isinstance(parcel, Told)
        if parcel.retry is not None and self._expecting_since == math.inf:
            self._expecting_since = self._context.now
        self.told.leaving(parcel)
        return self._host.listener.draft(parcel)

    def transmit(self, data: bytes, ends: tuple[Address, Address] | None, ttl: int) -> None:
        addresses, dscp = ends or (self.local, self.address), signalling_dscp(self.link.satellite)
        datagram = Datagram(*addresses, PROTOCOL, ttl, dscp, ends is not None, data)
        self._context.emit(SendDatagram(self.link.index, self.address, datagram))

    def expired(self, heard: Heard) -> None:
        if heard.id is not None:  # If it lives, it must not think that we still have this.
            self.channel.answer(heard.id, known=False)
        self._host.listener.expired(heard)

    def send_hello(self, hello: Hello) -> None:
        capability = Capability(REFRESH_INDEPENDENT | FLOW_CONTROL) if self._watches else None
        self.channel.send_now(MessageType.HELLO, Draft(encode_objects((hello, capability)), ttl=1))

    def hello_established(self) -> None:
        self._context.debug("rsvp", f"{self} answers Hellos")
        self.channel.release()
        self.told.retell()  # It may just have dropped what we sent before it knew us anew.

    def hello_restarted(self) -> None:
        self._context.warn_rarely("rsvp", "restarted", f"{self} has restarted")
        self._host.listener.neighbor_lost(self, codes.NEIGHBOR_RESTARTED)

    def hello_lost(self) -> None:
        if self.in_use:
            self._context.warn_rarely("rsvp", "lost", f"{self} no longer answers Hellos")
            # It drops all our state when it sees a new instance, so no tear need be sent.
            self.hello.instance = self._host.next_instance()
            self._void()
            self._host.listener.neighbor_lost(self, codes.NO_ANSWER)
        self._review_terms()

    @property
    def _watches(self) -> bool:
        """Whether Hellos would free its state (RFC 8370, 3). Those between router IDs do not."""
        by_router_id = self.local == self._host.router_id != self.link.address_toward(self.address)
        return bool(self.flags and self._hello_interval) and not by_router_id

    def _void(self) -> None:
        self.channel.clear()
        for told in self.told.states.values():
            told.held = False

    def _review_terms(self) -> None:
        settings = self._host.settings
        self.flags = REDUCES_REFRESHES if settings.refresh_reduction and self.ADJACENT else 0
        self.reduces = bool(self.flags and self._offers_reduction)
        capabilities = (
            self._capabilities if self.reduces and self._watches and self.hello.theirs else 0
        )
        self.independent = bool(capabilities & REFRESH_INDEPENDENT)
        self.controls_flow = self.independent and bool(capabilities & FLOW_CONTROL)
        self.period = settings.long_refresh if self.independent else settings.refresh
        old, self._terms = self._terms, (self.reduces, self.period)
        if old != self._terms and (old[0] or self.reduces):
            self.told.retell()

    def _check(self) -> None:
        now = self._context.now
        if self.heard_at >= self._expecting_since or not self.told.states:
            self._expecting_since = math.inf
        elif now - self._expecting_since >= _IDLE_TIME / 2:
            self._expecting_since = math.inf
            self._host.listener.neighbor_silent(self)
        busy = self._used or self.in_use or self.channel.waiting
        if busy or (self.hello.theirs and self._hello_interval) or now - self.heard_at < _IDLE_TIME:
            self._used = False
            self._idle.start(_IDLE_TIME)
        else:
            self._host.forget(self)


class DistantNeighbor(Neighbor):
    """The router at the other end of a bypass. It gets plain refreshes, and no Hellos."""

    ADJACENT = False

    def __init__(self, host: Host, link: Link, address: Address, local: Address) -> None:
        super().__init__(host, link, address, Pace(), 0)
        self.key, self.local = (0, address), local
        self.via: Callable[[], Nhlfe | None] = lambda: None

    def transmit(self, data: bytes, ends: tuple[Address, Address] | None, ttl: int) -> None:
        dscp = signalling_dscp(self.link.satellite)
        datagram = Datagram(self.local, self.address, PROTOCOL, ttl, dscp, False, data)
        way = self.via()
        self._context.emit(
            SendLabelled(way, datagram.encode()) if way else SendDatagram(0, self.address, datagram)
        )
