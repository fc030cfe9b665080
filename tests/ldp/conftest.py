import pytest

from tests.support.config import interface
from tests.support.ldp_peer import ScriptedPeer


@pytest.fixture
def idle(net):
    """A router, not yet started, with two links and nobody on them."""
    node = net.node("198.19.0.5")
    node.attach("eth0", "198.18.1.1")
    node.attach("eth1", "198.18.2.1")
    return node


@pytest.fixture
def node(idle):
    idle.start(interface("eth0") + interface("eth1"))
    idle.net.run(1)
    return idle


@pytest.fixture
def peer(node):
    """A neighbour with the higher address, so that the router is passive."""
    return ScriptedPeer(node)
