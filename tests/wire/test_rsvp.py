from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP
from scapy.utils import checksum as scapy_checksum

from lsrd.wire.ipv4 import Datagram, checksum
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MalformedError
from lsrd.wire.rsvp.intserv import Flowspec
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import AffinityAttribute
from lsrd.wire.rsvp.route import ExplicitRoute, OpaqueHop
from tests.support.rsvp_peer import HEAD, TAIL, bucket, path, resv

PATH = path().encode()


@given(st.binary(min_size=1).map(lambda data: data * 2))
def test_the_checksum_agrees_with_scapy_but_is_never_zero(data):
    assert checksum(data) == (scapy_checksum(data) or 0xFFFF)


def test_scapy_reads_our_ip_header():
    datagram = Datagram(HEAD, TAIL, 46, 254, 10, True, PATH)
    packet = IP(datagram.encode())
    assert (packet.src, packet.dst, packet.ttl, packet.tos) == ("198.19.0.1", "198.19.0.3", 254, 40)
    assert packet.options[0].option == 20
    assert scapy_checksum(datagram.encode()[:24]) == 0
    assert Datagram.decode(datagram.encode()) == datagram


@pytest.mark.parametrize(
    "message",
    [
        path(attribute=AffinityAttribute(3, 2, 4, b"odd", 1, 2, 4)),
        path(route=ExplicitRoute((OpaqueHop(bytes.fromhex("2004fde8")),))),
        path(extra=UnknownObject((250, 9), b"abcd")),
        resv(flowspec=Flowspec(bucket(2), (500_000.0, 20_000))),
    ],
)
def test_round_trip(message):
    assert Message.decode(message.encode()) == message


def unsummed(data):
    return data[:2] + bytes(2) + data[4:]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (PATH[:5], "bad_length"),
        (PATH[:-4], "bad_length"),
        (b"\x20" + PATH[1:], "bad_version"),
        (PATH[:-1] + b"\x01", "bad_checksum"),
        (unsummed(PATH[:8] + bytes(2) + PATH[10:]), "bad_length"),
        (path(hop=UnknownObject((3, 1), b"1234")).encode(), "bad_object"),
        (path(route=UnknownObject((20, 1), bytes(4))).encode(), "bad_object"),
    ],
)
def test_malformed_messages(data, reason):
    with pytest.raises(MalformedError) as error:
        Message.decode(data)
    assert error.value.reason == reason


@given(st.dictionaries(st.integers(8, len(PATH) - 1), st.integers(0, 255), max_size=4))
def test_damage_is_malformed_or_else_decodes_stably(damage):
    data = bytes(damage.get(offset, octet) for offset, octet in enumerate(unsummed(PATH)))
    with suppress(MalformedError):
        again = Message.decode(data).encode()
        assert Message.decode(again).encode() == again
