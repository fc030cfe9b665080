"""The selectors of packet 1+1, in Python and in eBPF."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.model import Action, Attachment
from lsrd.forwarding.pairs import InOrder, Lossless, selector_for
from lsrd.mpls.fib import LOSSLESS_WINDOW, Selection
from lsrd.mpls.interfaces import Interface
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.mpls import encode_stack
from tests.support.forwarding import DROPPED, LINK


def test_in_order_keeps_a_window_from_the_number_expected():
    def keeps(number):
        selector = InOrder(6, 1, bits=5)
        assert selector.keeps(29, 0)
        return selector.keeps(number, 0)

    assert [n for n in range(32) if keeps(n)] == [0, 1, 2, 3, 30, 31]


@given(
    st.sampled_from([0, 2**32 - 90]), st.integers(0, 60), st.lists(st.integers(0, 2), min_size=150)
)
def test_lossless_takes_each_packet_once_from_either_path(first, lag, fates):
    arrivals = [(n, n) for n, fate in enumerate(fates) if fate != 1]
    arrivals += [(n + lag + 0.5, n) for n, fate in enumerate(fates) if fate != 2]
    selector = Lossless(1)
    kept = [n for _, n in sorted(arrivals) if selector.keeps((first + n) % 2**32, 0)]
    assert sorted(kept) == list(range(len(fates)))


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize("restart", [0, 10**6, 10**9])
def test_both_take_up_again_after_a_silence(lossless, restart):
    selector = selector_for(Selection(lossless, 1000, 1))
    assert selector.keeps(10**6, 0) and not selector.keeps(restart, 0.9)
    assert [selector.keeps(restart + n, 1.1) for n in (0, 0, 1, 1)] == [True, False, True, False]


STEPS = st.sampled_from(
    [0, 1, -1, 5, -40, 65_536, -65_536, LOSSLESS_WINDOW - 1, 1 - LOSSLESS_WINDOW]
)


@pytest.fixture(scope="module")
def ebpf():
    loaded = Ebpf(64, pytest.fail)
    loaded.set_link(
        LINK, (Interface(LINK, "lo", True, 1500, mac=bytes(6)), Attachment(False), False)
    )
    yield loaded
    loaded.close()


@pytest.mark.lab
@given(
    st.booleans(),
    st.sampled_from([0, 60]),
    st.sampled_from([3, 2**32 - 3]),
    st.lists(STEPS, min_size=20),
)
def test_ebpf_keeps_what_python_keeps(ebpf, lossless, timeout, number, steps):
    selection = Selection(lossless, 6, timeout)
    ebpf.set_pair(1, selection, in_python=False)
    ebpf.set_label(16, Action((), 0, 0, 0, 0, pair=1))
    selector, packet = selector_for(selection), Datagram(1, 2, 253, 9, 0, False, bytes(20)).encode()
    for tick, step in enumerate(steps):
        number = (number + step) % 2**32
        frame = bytes(12) + b"\x88\x47" + encode_stack([16], 0, 9) + number.to_bytes(4) + packet
        verdict, after = ebpf.object.try_out("lsrd_in", frame)
        assert (verdict != DROPPED) == selector.keeps(number, tick / 1000)
        assert verdict == DROPPED or after[12:] == b"\x08\x00" + packet
