"""FRR's ospfd supplies the routes and the TE database.

head --- narrow (1 Mbit/s onward) --- tail
    '--- wide --- wider -------------'
"""

from lsrd.lab.frr import Ospf
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.commands import lsrd
from tests.support.config import interface, table, tunnel

LINKS = [
    ("head", "narrow"),
    ("narrow", "tail"),
    ("head", "wide"),
    ("wide", "wider"),
    ("wider", "tail"),
]
BROADCAST = {"wide": ["wider"], "wider": ["wide"]}


def test_a_tunnel_avoids_a_link_that_is_too_narrow(lab):
    nodes = {name: lab.node(name) for name in ("head", "narrow", "wide", "wider", "tail")}
    rates = {name: {} for name in nodes}
    for a, b in LINKS:
        lab.link(nodes[a], b, nodes[b], a)
        rates[a][b] = rates[b][a] = 10**6 if a == "narrow" else 10**7
    ospfs = {name: Ospf(node, rates[name], BROADCAST.get(name, ())) for name, node in nodes.items()}
    routers = {}
    for name, node in nodes.items():
        tables = table("rsvp", retry_max="2s") + "".join(
            interface(n, ldp=False) for n in rates[name]
        )
        if name == "head":
            tables += table("te", frr=str(ospfs[name].folder), poll="200ms")
            tables += tunnel("big", "198.19.0.5", "2M") + tunnel("small", "198.19.0.5", "500k")
        routers[name] = Lsrd(node, tables).start()
    head = routers["head"]
    assert "cannot read the TE database" in head.log.read_text()
    for ospf in ospfs.values():
        ospf.launch()
    wait_for(lambda: len(head.show("te-links")) == 10, "the database", 60)
    head.expect("lsps", name="big", state="up", interface="wide", timeout=40)
    head.expect("lsps", name="small", state="up", interface="narrow")
    head.expect("te-links", local="198.18.2.1", advertised_bps=10**6, free_bps=500_000)

    told = lsrd("path", "big", "--socket", head.socket).stdout
    assert "198.19.0.3,198.19.0.4,198.19.0.5" in told and "to 198.19.0.5 has only 500kbit/s" in told
    refused = lsrd("path", "198.19.0.5", "bandwidth=9M", "--socket", head.socket)
    assert refused.returncode == 1 and "198.19.0.1 to 198.19.0.3 has only 8Mbit/s" in refused.stdout
