import pytest

from lsrd.wire.rsvp.codes import MessageType
from tests.support.rsvp_net import Trio
from tests.support.rsvp_peer import build, kinds, path, play, resv


@pytest.fixture
def trio(net):
    return Trio(net)


@pytest.fixture
def node(net):
    return build(net)


@pytest.fixture
def reserved(node):
    play(node, "eth0", path())
    assert kinds(play(node, "sat0", resv(), wait=1)) == [MessageType.RESV]
    return node
