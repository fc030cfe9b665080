"""An RSVP-TE router's side of a conversation, on a real socket. It shares no code with lsrd.

Objects are dictionaries from (class, C-Type) to their bodies, in order.
"""

import select
import socket
import struct
import time
from socket import inet_aton as ip
from typing import NamedTuple

from scapy.contrib.rsvp import RSVP, RSVP_Object
from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.utils import checksum

PATH, RESV, PATH_ERR, RESV_ERR, PATH_TEAR, RESV_TEAR, RESV_CONF, TEAR_CONF = *range(1, 8), 10
HELLO = 20
SESSION, HOP, TIME, ERROR, STYLE, FLOWSPEC = (1, 7), (3, 1), (5, 1), (6, 1), (8, 1), (9, 2)
FILTER, SENDER, TSPEC, ADSPEC, CONFIRM, LABEL = (10, 7), (11, 7), (12, 2), (13, 2), (15, 1), (16, 1)
REQUEST, ERO, RRO, ATTRIBUTE = (19, 1), (20, 1), (21, 1), (207, 7)


class Heard(NamedTuple):
    kind: int
    objects: dict
    packet: IP

    @property
    def label(self):
        return int.from_bytes(self.objects[LABEL])


def words(*numbers):
    return struct.pack(f"!{len(numbers)}I", *numbers)


def hop(address, loose=False):
    return bytes([0x81 if loose else 1, 8]) + ip(address) + b"\x20\0"


def subobjects(body):
    found = []
    while body:
        found.append(body[: body[1]])
        body = body[body[1] :]
    return found


def intserv(service, rate):
    bucket = struct.pack("!fffII", rate / 8, 1000, rate / 8, 0, 1500)
    return words(7, service << 24 | 6, 127 << 24 | 5) + bucket


class ScapyRouter:
    """Cisco's habits, as its captures show them."""

    refresh_ms, label, alerts, tunnel_id = 30_000, 3, (PATH, PATH_TEAR), 1

    def __init__(self, node, address, neighbour):
        self.id, self.address, self.neighbour = node.router_id, address, neighbour
        self.instance = 0x5A5A
        self.socket = node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 46))
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        self.socket.setsockopt(socket.IPPROTO_IP, 5, 1)  # IP_ROUTER_ALERT

    def send(self, kind, objects, ends=None, ttl=255):
        body = b"".join(
            bytes(RSVP_Object(Length=4 + len(value), Class=number, C_Type=c_type)) + value
            for (number, c_type), value in objects.items()
        )
        message = bytes(RSVP(Version=1, Flags=0, Class=kind, TTL=ttl) / body)
        source, destination = ends or (self.address, self.neighbour)
        options = [IPOption_Router_Alert()] if kind in self.alerts else []
        packet = IP(src=source, dst=destination, proto=46, ttl=ttl, options=options) / message
        self.socket.sendto(bytes(packet), (self.neighbour, 0))
        return message

    def expect(self, kind, timeout=20):
        """The next message of that kind that this router would accept."""
        deadline = time.monotonic() + timeout
        while select.select([self.socket], [], [], max(0, deadline - time.monotonic()))[0]:
            data = self.socket.recv(0xFFFF)
            message = data[(data[0] & 15) * 4 :]
            header, objects, rest = RSVP(message[:8]), {}, message[8:]
            assert header.chksum and not checksum(message) and header.Length == len(message)
            while rest:
                item = RSVP_Object(rest[:4])
                objects[item.Class, item.C_Type], rest = rest[4 : item.Length], rest[item.Length :]
            heard = Heard(header.Class, objects, IP(data))
            self.check(heard)
            if heard.kind == kind:
                return heard
        raise AssertionError(f"no message of type {kind} came")

    def check(self, heard):
        assert heard.kind not in (12, 13, 15) and (23, 1) not in heard.objects
        if heard.kind == HELLO and (request := heard.objects.get((22, 1))):
            assert heard.packet.ttl == 1
            self.send(HELLO, {(22, 2): words(self.instance) + request[:4]}, ttl=1)

    def own_hop(self, theirs=b"\0\0\0\x09"):
        return ip(self.address) + theirs[-4:]

    def route(self, hops):
        return b"".join(map(hop, hops))

    def originate(self, tail, hops, rate, lsp_id):
        general = words(4 << 24 | 1, 1, 6 << 24 | 1, 0x49989680, 8 << 24 | 1, 0, 10 << 24 | 1, 1500)
        objects = {
            SESSION: ip(tail) + words(self.tunnel_id) + self.extended_id(),
            HOP: self.own_hop(),
            TIME: words(self.refresh_ms),
            ERO: self.route(hops),
            REQUEST: words(0x0800),
            ATTRIBUTE: bytes([7, 7, 4, 6]) + b"PE1_t1\0\0",
            SENDER: ip(self.id) + words(lsp_id),
            TSPEC: intserv(1, rate),
            ADSPEC: words(10, 1 << 24 | 8) + general + words(5 << 24),
        } | self.extras()
        self.send(PATH, objects, (self.id, tail))
        return objects

    def extended_id(self):
        return ip(self.id)

    def extras(self):
        return {}

    def tear(self, path):
        objects = {key: path[key] for key in (SESSION, HOP, SENDER, TSPEC, ADSPEC)}
        self.send(PATH_TEAR, objects, (self.id, socket.inet_ntoa(path[SESSION][:4])))

    def answer(self, path, label=None, kind=RESV, **changes):
        objects = path.objects
        flowspec = objects[TSPEC][:4] + b"\x05" + objects[TSPEC][5:]
        start = {SESSION: objects[SESSION], HOP: self.own_hop(objects[HOP])}
        flow = {STYLE: words(0x12), FLOWSPEC: flowspec, FILTER: objects[SENDER]}
        confirm = {CONFIRM: ip(self.address)} if changes.get("confirm") else {}
        if kind == RESV_TEAR:
            self.send(kind, start | flow | confirm)
        else:
            own = {LABEL: words(label or self.label)}
            self.send(kind, start | {TIME: words(self.refresh_ms)} | confirm | flow | own)

    def relay_path(self, heard, own_addresses):
        objects = dict(heard.objects)
        hops = [h for h in subobjects(objects[ERO]) if h[2:6] not in map(ip, own_addresses)]
        objects |= {HOP: self.own_hop(), TIME: words(self.refresh_ms), ERO: b"".join(hops)}
        if RRO in objects:
            objects[RRO] = hop(self.address) + objects[RRO]
        self.send(PATH, objects, (heard.packet.src, heard.packet.dst), heard.packet.ttl - 1)


class FreeRtr(ScapyRouter):
    """Drops in silence what lacks anything that it needs; here that fails the test."""

    refresh_ms, label, alerts, tunnel_id = 120_000, 240_285, (PATH, PATH_TEAR, RESV), 0

    def check(self, heard):
        objects = heard.objects
        assert heard.kind not in (12, 13, 15)
        if heard.kind in (PATH, PATH_TEAR, PATH_ERR):
            assert list(objects[ADSPEC][8:40:8]) == [4, 6, 8, 10]
        if heard.kind == PATH:
            assert ATTRIBUTE in objects and objects[ERO][-6:-2] == objects[SESSION][:4]
        if heard.kind == RESV:
            assert objects[FLOWSPEC][4] == 5 and heard.label
            assert all(each[0] == 1 for each in subobjects(objects.get(RRO, b"")))

    def route(self, hops):
        return hop(hops[0]) + b"".join(hop(each, loose=True) for each in hops)

    def extended_id(self):
        return words(0x1BADCAFE)

    def extras(self):
        return {RRO: b""}
