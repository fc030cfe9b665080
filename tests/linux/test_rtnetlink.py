"""Messages that only a kernel with VRFs or MPLS sends."""

import socket
from contextlib import nullcontext
from unittest.mock import Mock, call

from lsrd.core.agenda import Agenda
from lsrd.linux import rtnetlink as nl
from lsrd.linux.kernel import KernelWatcher
from lsrd.linux.netlink import Message, attribute
from lsrd.mpls.rib import Rib


def link(index, name, info, master=None):
    body = nl.LINK.pack(socket.AF_UNSPEC, 1, index, nl.IFF_UP, 0) + attribute(nl.IFLA_IFNAME, name)
    body += attribute(nl.IFLA_MASTER, master) if master else b""
    return body + attribute(nl.IFLA_LINKINFO, info)


def test_a_vrf_and_its_slaves_are_told_from_a_bridge_and_its_ports():
    red = nl.read_link(link(5, "red", attribute(nl.IFLA_INFO_KIND, "vrf")))
    slave, port = (
        link(6, "eth0", attribute(nl.IFLA_INFO_SLAVE_KIND, kind), master=5)
        for kind in ("vrf", "bridge")
    )
    assert (red.vrf, nl.read_link(slave, {5: red}).vrf) == ("red", "red")
    assert nl.read_link(slave).vrf == "5"
    assert nl.read_link(port, {5: red}).vrf is None


def test_mpls_routes_are_reported_by_their_labels():
    labels, rib = Mock(), Rib(Agenda(0))
    watcher = KernelWatcher(rib, nullcontext, labels)
    body = nl.ROUTE.pack(nl.AF_MPLS, 20, 0, 0, nl.RT_TABLE_MAIN, 3, 0, nl.RTN_UNICAST, 0)
    body += attribute(nl.RTA_DST, (200_001 << 12 | 0x100).to_bytes(4))
    with watcher._socket:
        for kind in (nl.RTM_NEWROUTE, nl.RTM_DELROUTE):
            watcher._apply(Message(kind, 0, body))
    assert labels.mock_calls == [call.add(200_001), call.discard(200_001)] and not rib.routes
