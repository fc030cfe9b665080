"""Finishing what a sender left to its hardware, which a virtual link never does.

A kernel on the other end of a veth sends labelled TCP in runs of up to 64 KiB, with no checksums.
A packet socket tells of that in a virtio header before each frame.
"""

import struct

from lsrd.wire import ip, ipv4

VIRTIO_HEADER = struct.Struct("=BBHHHH")

_NEEDS_CHECKSUM = 1
_TCP_HEADER, _UDP_HEADER = 20, 8
_FIN_AND_PSH, _CWR = 0x09, 0x80


def finish(received: bytes, start: int) -> list[bytes]:
    """The frames as a wire would have had them. Their labels begin at `start`."""
    flags, run, _, size, transport, field = VIRTIO_HEADER.unpack_from(received)
    frame = received[VIRTIO_HEADER.size :]
    if not flags & _NEEDS_CHECKSUM or transport + field + 2 > len(frame):
        return [frame]
    if run and size:
        network = next((n + 4 for n in range(start, transport, 4) if frame[n + 2] & 1), transport)
        if transport - network >= (ip.IPV6_HEADER if frame[network] >> 4 == 6 else 20):
            pieces = _segments(frame[network:transport], frame[transport:], size, field)
            return [frame[:network] + piece for piece in pieces] or [frame]
    return [frame[:transport] + _summed(frame[transport:], field)]


def _segments(network: bytes, transport: bytes, size: int, field: int) -> list[bytes]:
    is_tcp = field == 16
    length = max((transport[12] >> 4) * 4, _TCP_HEADER) if is_tcp else _UDP_HEADER
    payload, pieces = transport[length:], []
    for number, at in enumerate(range(0, len(payload), size)):
        segment = bytearray(transport[:length] + payload[at : at + size])
        if len(network) + len(segment) > 0xFFFF:
            return []
        if is_tcp:
            segment[4:8] = ((int.from_bytes(transport[4:8]) + at) % 2**32).to_bytes(4)
            segment[13] &= ~(_CWR * (at > 0) | _FIN_AND_PSH * (at + size < len(payload)))
        else:
            segment[4:6] = len(segment).to_bytes(2)
        ends = network[8:40] if ip.is_ipv6(network) else network[12:20]
        pseudo = int.from_bytes(ends) + (ip.TCP if is_tcp else ip.UDP) + len(segment)
        segment[field : field + 2] = (pseudo % 0xFFFF).to_bytes(2)
        pieces.append(_resized(network, len(segment), number) + _summed(bytes(segment), field))
    return pieces


def _resized(header: bytes, length: int, number: int) -> bytes:
    if ip.is_ipv6(header):
        return header[:4] + (len(header) - ip.IPV6_HEADER + length).to_bytes(2) + header[6:]
    identification = (int.from_bytes(header[4:6]) + number) % 2**16
    start = header[:2] + struct.pack("!HH", len(header) + length, identification) + header[6:10]
    return _summed(start + bytes(2) + header[12:], 10)


def _summed(data: bytes, field: int) -> bytes:
    """The field holds the sum of the pseudo-header, if there is one."""
    total = ipv4.checksum(data + bytes(len(data) % 2))
    return data[:field] + total.to_bytes(2) + data[field + 2 :]
