"""Packets in transit, with scapy as the second opinion."""

from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, IPOption_Router_Alert, IPOption_RR, defragment

from lsrd.wire import ipv4


def resummed(packet):
    copy = IP(packet)
    del copy.chksum
    return bytes(copy)


@given(st.integers(0, 255), st.integers(0, 255), st.integers(0, 0xFFFF))
def test_a_new_ttl_keeps_the_checksum_right(old, new, identification):
    changed = ipv4.with_ttl(bytes(IP(src="192.0.2.1", ttl=old, id=identification)), new)
    assert changed[8] == new and changed == resummed(changed)


@given(st.integers(1, 3000), st.integers(68, 1500), st.integers(68, 1500))
def test_fragments_of_fragments_reassemble(size, first_mtu, second_mtu):
    payload = bytes(n % 251 for n in range(size))
    options = [IPOption_Router_Alert(), IPOption_RR(routers=["192.0.2.9"])]
    packet = bytes(IP(src="192.0.2.1", proto=253, options=options) / payload)
    pieces = [
        p for big in ipv4.fragments(packet, first_mtu) for p in ipv4.fragments(big, second_mtu)
    ]
    assert all(len(p) <= min(first_mtu, second_mtu) and p == resummed(p) for p in pieces)
    assert [len(IP(p).options) > 1 and IPOption_RR in IP(p) for p in pieces[1:]].count(True) == 0
    assert all(IPOption_Router_Alert in IP(p) for p in pieces)
    (whole,) = defragment([IP(p) for p in pieces])
    assert bytes(whole.payload) == payload
