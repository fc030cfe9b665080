"""Links with no Ethernet header, or for IP alone; and packets with offloads pending."""

import fcntl
import os
import select
import socket
import struct
import threading
from contextlib import suppress

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from lsrd.forwarding import offloads
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.wire.mpls import encode_stack
from tests.support.commands import lsrd
from tests.support.config import interface, table, tunnel
from tests.support.pair import NET, TARGET, Pair
from tests.support.traffic import label, mac, ping, reaches, transfer
from tests.support.trio import metric

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x4004_54CA, 0x1, 0x1000


class TunLink:
    """Two tun interfaces, and a thread that carries packets between them."""

    def __init__(self, left, right, flags):
        self.carried, self._stopping = [], threading.Event()
        self._ends = [
            node.call(lambda: os.open("/dev/net/tun", os.O_RDWR)) for node in (left, right)
        ]
        self.addresses = left.lab.next_subnet()
        for node, end, address in zip((left, right), self._ends, self.addresses, strict=True):
            left.lab.cleanup.callback(os.close, end)
            fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", b"tun0", IFF_TUN | flags))
            node.ip(f"address add {address}/30 dev tun0", "link set tun0 up")
        thread = threading.Thread(target=self._carry)
        thread.start()
        left.lab.cleanup.callback(thread.join)
        left.lab.cleanup.callback(self._stopping.set)

    def _carry(self):
        while not self._stopping.is_set():
            for end in select.select(self._ends, [], [], 0.1)[0]:
                with suppress(OSError):
                    self.carried.append(packet := os.read(end, 0xFFFF))
                    os.write(self._ends[end == self._ends[0]], packet)


def chain_over_tun(lab, engine, flags, **keys):
    """source --- r1 --- r2 ==tun== r3 --- sink"""
    source, r1, r2, r3, sink = map(lab.node, ("source", "r1", "r2", "r3", "sink"))
    lab.chain([source, r1, r2], [("e", "w")] * 2)
    link = TunLink(r2, r3, flags)
    lab.link(r3, "e", sink, "w")
    sink.ip(f"address add {TARGET}/32 dev lo", "route add default via 198.18.4.1")
    source.route(["default"], "198.18.1.2")
    r1.route([NET, r3, "198.18.4.0/24"], "198.18.2.2")
    r2.route([NET, r3, "198.18.4.0/24"], link.addresses[1])
    r2.route(["198.18.1.0/24"], "198.18.2.1")
    r3.route([NET], "198.18.4.2")
    r3.route([r1, r2, "198.18.1.0/24", "198.18.2.0/24"], link.addresses[0])
    head, over = table("forwarding", engine=engine), interface("tun0", **keys)
    files = {r1: interface("e"), r2: interface("w") + over, r3: over}
    routers = [Lsrd(node, head + file) for node, file in files.items()]
    for router in routers:
        router.launch()
    for router in routers:
        router.wait_ready()
    return source, sink, link, routers, head + files[r1]


@pytest.mark.parametrize(
    ("flags", "keys"),
    [(0, {}), (IFF_NO_PI, {"encapsulation": "udp"}), (0, {"satellite": True})],
    ids=["typed", "udp", "satellite"],
)
def test_labels_cross_a_tun(lab, engine, flags, keys):
    source, sink, link, (r1, r2, r3), tables = chain_over_tun(lab, engine, flags, **keys)
    r2.expect("fib", prefix=NET, action="swap")
    r3.expect("fib", prefix="198.18.1.0/24", action="push")
    r1.expect("fib", prefix=NET, action="push")
    wait_for(lambda: reaches(source, TARGET), "a ping")
    link.carried.clear()
    assert transfer(source, sink, TARGET) and transfer(r2.node, sink, TARGET)
    assert transfer(sink, source, "198.18.1.1")
    full = [packet for packet in link.carried if len(packet) > 1400]
    if flags:
        assert {(packet[9], packet[22:24]) for packet in full} == {(17, (6635).to_bytes(2))}
    else:
        assert {packet[2:4] for packet in full} == {b"\x88\x47"}
    assert max(map(len, full)) == 1500 + 4 * (not flags)
    assert reaches(source, TARGET, "-M", "dont", "-s", 1472)
    assert "Time to live exceeded" in ping(source, TARGET, "-t", 3, count=1)
    assert metric(r3, "lsrd_forwarded_packets_total", action="pop") > 2000

    r1.reload(tables + tunnel("t", r3.node.router_id, prefixes=[NET]))
    r1.expect("lsps", state="up")
    assert transfer(source, sink, TARGET) and r2.show("fib", lsp="t")[0]["packets"] > 1000
    assert lsrd("ping", "t", "-c", "1", "--socket", r1.socket).returncode == 0


def test_a_link_whose_udp_port_is_taken_shows_as_failed(lab, engine):
    near, far = lab.node("near"), lab.node("far")
    lab.chain([near, far], [("eth0", "eth0")])
    tables = table("forwarding", engine=engine) + interface("eth0", encapsulation="udp")
    with near.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as rival:
        rival.bind(("", 6635))
        router = Lsrd(near, tables).start()
        wait_for(lambda: "6635" in router.show("interfaces")[0]["state"], "the cause")
        assert router.show("interfaces")[0]["state"].startswith("failed")
    router.expect("interfaces", state="up")


def test_a_labelled_packet_whose_checksum_is_pending(lab, engine):
    """So a kernel sends it over veth. tests/kernel has runs of TCP from a real one."""
    pair = Pair(lab, engine)
    pair.ingress.start()
    pair.expect_labels()
    far, datagram = (
        pair.egress,
        IP(src="198.18.1.1", dst=TARGET) / UDP(sport=9, dport=7009) / b"odd",
    )
    pseudo = sum(struct.unpack("!4H", bytes(datagram)[12:20])) + 17 + len(datagram[UDP])
    datagram[UDP].chksum = pseudo % 0xFFFF
    head = Ether(dst=mac(far, "eth0"), src=mac(pair.ingress, "eth0"), type=0x8847)
    frame = bytes(head) + encode_stack([label(far, prefix=NET)], 0, 9) + bytes(datagram)
    sender = pair.near.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
    with sender, lab.nodes[2].call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as receiver:
        receiver.bind((TARGET, 7009))
        receiver.settimeout(10)
        sender.setsockopt(263, 15, 1)  # PACKET_VNET_HDR
        sender.sendto(offloads.VIRTIO_HEADER.pack(1, 0, 38, 0, 38, 6) + frame, ("eth0", 0x8847))
        assert receiver.recv(100) == b"odd"


@pytest.mark.parametrize("network", [IP(id=7), IPv6()], ids=["ipv4", "ipv6"])
def test_a_run_is_cut_as_the_hardware_would(network):
    payload, start = bytes(range(251)) * 10, bytes(14) + encode_stack([16, 17], 0, 9)
    run = network / TCP(seq=2**32 - 1500, flags="FPAC", options=[("NOP", None)] * 4) / payload
    at = len(start) + len(network)
    frames = offloads.finish(
        offloads.VIRTIO_HEADER.pack(1, 1, 0, 1001, at, 16) + start + bytes(run), 14
    )
    for number, (frame, flags) in enumerate(zip(frames, ("AC", "A", "FPA"), strict=True)):
        piece = run.copy()
        piece[TCP].seq, piece[TCP].flags = (2**32 - 1500 + 1001 * number) % 2**32, flags
        piece[TCP].load = payload[1001 * number :][:1001]
        if IP in piece:
            piece.id += number
        assert frame == start + bytes(piece)
