"""Making captures, and reading them with tshark and scapy, which share no code with lsrd."""

import csv
import socket
import subprocess
from collections import defaultdict

from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader, wrpcap

from lsrd.linux.sockets import enlarge_receive_buffer
from lsrd.wire.ipv4 import Datagram


def tshark(file, display_filter, *fields):
    """One list of fields for each matching frame."""
    command = ["tshark", "-n", "-r", file, "-Y", display_filter, "-T", "fields"]
    command += [word for field in fields for word in ("-e", field)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in output.splitlines()]


def sources(folder):
    with (folder / "SOURCES.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def ldp_streams(file):
    """Each UDP payload, and each direction of each TCP connection."""
    streams = [bytes.fromhex(row[0]) for row in tshark(file, "udp && ldp", "udp.payload")]
    fields = ("tcp.stream", "tcp.srcport", "tcp.seq", "tcp.payload")
    directions = defaultdict(dict)
    for stream, port, seq, payload in tshark(file, "tcp.port == 646 && tcp.len > 0", *fields):
        directions[stream, port].update(enumerate(bytes.fromhex(payload), int(seq)))
    return streams + [bytes(d[seq] for seq in sorted(d)) for d in directions.values()]


def rsvp_datagrams(file):
    with RawPcapReader(str(file)) as reader:
        frames = [Ether(data) for data, _ in reader]
    packets = [frame[IP] for frame in frames if IP in frame and frame[IP].proto == 46]
    return [Datagram.decode(packet.original) for packet in packets]


class Tap:
    """Holds every frame on one of a lab node's interfaces from now until `save`."""

    def __init__(self, node, interface):
        self.file = node.folder / f"{interface}.pcap"
        self._socket = node.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        node.lab.cleanup.enter_context(self._socket)
        enlarge_receive_buffer(self._socket, 32 << 20)
        self._socket.bind((interface, 3))  # ETH_P_ALL
        self._socket.setblocking(False)

    def take(self):
        """The frames since the last call."""
        frames = []
        while True:
            try:
                frames.append(self._socket.recv(0x1_0100))
            except BlockingIOError:
                return frames
            except OSError:  # The link was down for a while.
                continue

    def save(self):
        wrpcap(str(self.file), self.take(), linktype=1)
        return self.file

    def send(self, frame):
        self._socket.send(bytes(frame))

    def close(self):
        self._socket.close()
