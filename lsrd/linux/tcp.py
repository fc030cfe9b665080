"""Socket options of LDP's connections: DSCP, GTSM (RFC 5082) and MD5 signatures (RFC 2385)."""

import socket
import struct
from contextlib import suppress

from lsrd.core.units import Secret
from lsrd.wire.address import IPV4_FAMILY, Address, family, pack_address
from lsrd.wire.ldp.message import Handshake

_IP_MINTTL, _IPV6_MINHOPCOUNT = 21, 73
_TCP_MD5SIG, _TCP_SAVE_SYN, _TCP_SAVED_SYN = 14, 27, 28
_SIGNATURE_OPTION = 19


def set_header(sock: socket.socket, dscp: int, least_ttl: int = 0) -> None:
    """We always send with 255, as a peer may hold us to GTSM whatever we announce."""
    if sock.family == socket.AF_INET:
        level, names = socket.IPPROTO_IP, (socket.IP_TTL, socket.IP_TOS, _IP_MINTTL)
    else:
        level = socket.IPPROTO_IPV6
        names = (socket.IPV6_UNICAST_HOPS, socket.IPV6_TCLASS, _IPV6_MINHOPCOUNT)
    for name, value in zip(names, (255, dscp << 2, least_ttl), strict=True):
        sock.setsockopt(level, name, value)


def set_password(sock: socket.socket, remote: Address, password: Secret | None) -> None:
    gap = 2 if family(remote) == IPV4_FAMILY else 6  # the port, and IPv6's flow information
    name = struct.pack("=H", sock.family) + bytes(gap) + pack_address(remote)
    key = password.octets if password else b""
    with suppress(FileNotFoundError):  # There was none to remove.
        value = struct.pack("=128s2xH4x80s", name, len(key), key)
        sock.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, value)


def keep_handshakes(listener: socket.socket) -> None:
    """The kernel completes a handshake before we know whose it is, so we look at it afterwards."""
    listener.setsockopt(socket.IPPROTO_TCP, _TCP_SAVE_SYN, 1)


def read_handshake(sock: socket.socket) -> Handshake:
    try:
        syn = sock.getsockopt(socket.IPPROTO_TCP, _TCP_SAVED_SYN, 1024)
    except OSError:
        syn = b""
    if not syn:  # It came by a SYN cookie.
        return Handshake()
    ttl, start = (syn[7], 40) if syn[0] >> 4 == 6 else (syn[8], (syn[0] & 0xF) * 4)
    options = syn[start + 20 :]
    while len(options) > 1 and options[0] not in (0, _SIGNATURE_OPTION):
        options = options[1 if options[0] == 1 else max(options[1], 2) :]
    return Handshake(ttl, options[:1] == bytes([_SIGNATURE_OPTION]))
