"""Every message that vendors' routers sent decodes, and encodes to the same octets."""

from collections import Counter

import pytest

from lsrd.wire.ldp.fec import OpaqueFec
from lsrd.wire.ldp.message import Pdu, take_pdu
from lsrd.wire.ldp.tlv import Fec, UnknownTlv
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MalformedError
from lsrd.wire.rsvp.message import Message
from tests.support.captures import ldp_streams, rsvp_datagrams, sources, tshark


def files_with(captures, protocol):
    return [
        row
        for row in sources(captures)
        if row[f"{protocol}_messages"] != "-" or row["file"].startswith(f"freertr-{protocol}")
    ]


def kinds_by_tshark(file, protocol, field):
    rows = tshark(file, protocol, field)
    return Counter(int(kind, 0) for (kinds,) in rows for kind in kinds.split(","))


def test_ldp(captures):
    everything = []
    for row in files_with(captures, "ldp"):
        file, messages = captures / row["file"], []
        for stream in map(bytearray, ldp_streams(file)):
            original, again = bytes(stream), b""
            while pdu := take_pdu(stream):
                decoded = [frame.decode() for frame in pdu.frames()]
                again += Pdu(pdu.sender, b"".join(m.encode() for m in decoded)).encode()
                messages += decoded
            assert again == original, file.name
        ours, theirs = (
            Counter(m.kind for m in messages),
            kinds_by_tshark(file, "ldp", "ldp.msg.type"),
        )
        # freeRtr's TCP sends overlapping segments, of which tshark skips some and repeats others.
        assert ours.keys() == theirs.keys() if "freertr" in file.name else ours == theirs, file.name
        everything += [tlv for message in messages for tlv in message.tlvs]
    elements = [element for tlv in everything if isinstance(tlv, Fec) for element in tlv.elements]
    assert any(isinstance(element, OpaqueFec) for element in elements)  # the pseudowires
    assert any(isinstance(tlv, UnknownTlv) for tlv in everything)


def test_rsvp(captures):
    everything = []
    for row in files_with(captures, "rsvp"):
        if "checksum is WRONG" in row["notes"]:
            continue
        file = captures / row["file"]
        payloads = [datagram.payload for datagram in rsvp_datagrams(file)]
        messages = [Message.decode(payload) for payload in payloads]
        assert [message.encode() for message in messages] == payloads, file.name
        assert Counter(m.kind for m in messages) == kinds_by_tshark(file, "rsvp", "rsvp.msg")
        everything += [item for message in messages for item in message.objects]
    assert not [item for item in everything if isinstance(item, UnknownObject)]


def test_a_wrong_checksum_is_the_only_fault_of_the_message_that_has_one(captures):
    (datagram,) = rsvp_datagrams(captures / "tcpdump-rsvp_cap.pcap")
    with pytest.raises(MalformedError, match="checksum"):
        Message.decode(datagram.payload)
    unsummed = datagram.payload[:2] + bytes(2) + datagram.payload[4:]
    assert Message.decode(unsummed).encode()[4:] == unsummed[4:]
