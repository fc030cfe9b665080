from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.wire.address import format_prefix, make_prefix, to_address, to_prefix
from lsrd.wire.ldp.codes import LdpError, MessageType
from lsrd.wire.ldp.fec import decode_elements, encode_element
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus, take_pdu
from lsrd.wire.ldp.tlv import Fec, GenericLabel, UnknownTlv, decode_tlvs

SENDER = LdpId(to_address("198.19.0.1"))
MAPPING = Message(
    MessageType.LABEL_MAPPING, 7, (Fec((to_prefix("203.0.113.0/24"),)), GenericLabel(17))
)
MAPPING_PDU = bytes.fromhex(
    "0001 0021 c6130001 0000"  # version, length, LDP identifier
    "0400 0017 00000007"  # Label Mapping, length, message ID
    "0100 0007 02 0001 18 cb0071"  # FEC: prefix, IPv4, /24
    "0200 0004 00000011"  # generic label 17
)


def test_a_mapping_octet_by_octet():
    assert pack_pdus(SENDER, [MAPPING.encode()]) == MAPPING_PDU
    assert [frame.decode() for frame in take_pdu(bytearray(MAPPING_PDU)).frames()] == [MAPPING]


@pytest.mark.parametrize("length", range(33))
def test_a_prefix_takes_the_fewest_octets(length):
    prefix = make_prefix(to_address("203.0.113.255"), length)
    octets = encode_element(prefix)
    assert len(octets) == 4 + -(-length // 8)
    assert decode_elements(octets) == (prefix,)


def test_a_prefix_keeps_its_family():
    (prefix,) = decode_elements(bytes.fromhex("02 0002 20 20010db8"))
    assert format_prefix(prefix) == "2001:db8::/32"
    assert to_prefix("::/0") != to_prefix("0.0.0.0/0")


def test_padding_bits_of_a_prefix_are_ignored():
    assert decode_elements(bytes.fromhex("02 0001 19 cb0071ff")) == (to_prefix("203.0.113.128/25"),)


@given(st.integers(0x3000, 0x3FFF), st.integers(0, 3), st.binary(max_size=40))
def test_an_unknown_tlv_survives_with_its_bits(code, bits, value):
    tlv = UnknownTlv(bits << 14 | code, value)
    assert decode_tlvs(tlv.encode()) == (tlv,)


@given(st.integers(1, 300), st.integers(256, 4096), st.integers(1, 500))
def test_messages_are_packed_within_the_limit_and_read_from_any_segments(count, limit, segment):
    data, stream, pdus = pack_pdus(SENDER, [MAPPING.encode()] * count, limit), bytearray(), []
    for start in range(0, len(data), segment):
        stream += data[start : start + segment]
        while pdu := take_pdu(stream):
            pdus.append(pdu)
    assert max(len(pdu.encode()) for pdu in pdus) <= limit
    assert sum(len(list(pdu.frames())) for pdu in pdus) == count


@given(st.dictionaries(st.integers(0, len(MAPPING_PDU) - 1), st.integers(0, 255), max_size=4))
def test_damage_is_an_ldp_error_or_else_decodes_stably(damage):
    data = bytearray(damage.get(offset, octet) for offset, octet in enumerate(MAPPING_PDU))
    with suppress(LdpError):
        for frame in pdu.frames() if (pdu := take_pdu(data)) else ():
            message = frame.decode()
            assert decode_tlvs(message.encode()[8:]) == message.tlvs


def test_a_path_vector_holds_whole_lsr_ids():
    with pytest.raises(LdpError, match="cut short"):
        decode_tlvs(bytes.fromhex("0104 0005 c613000101"))
