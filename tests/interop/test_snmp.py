"""The MIBs, through net-snmp's snmpd and its tools."""

import subprocess
from collections import defaultdict

import pytest

from lsrd.daemon.mib_rows import RowReader
from lsrd.lab.lab import end_process, find_tool, wait_for
from lsrd.wire.address import to_address
from lsrd.wire.rsvp.objects import Hop
from tests.support.config import table, tunnel
from tests.support.rsvp_peer import LINKS, path, play, resv, route
from tests.support.traffic import reaches
from tests.support.trio import Trio

LSR, FTN, IF_ENTRY = ".1.3.6.1.2.1.10.166.2.1", ".1.3.6.1.2.1.10.166.8.1", ".1.3.6.1.2.1.2.2.1"


class Snmpd:
    def __init__(self, router):
        self.node = node = router.node
        self.file, master = node.folder / "snmpd.conf", node.folder / "agentx"
        self.file.write_text(f"master agentx\nagentXSocket {master}\nrwcommunity lab 127.0.0.1\n")
        self.env = {"MIBS": "", "SNMP_PERSISTENT_DIR": str(node.folder / "snmp")}
        self.table = table("snmp", agentx=str(master))
        router.file.write_text(router.file.read_text() + self.table)
        router.client.reload()
        self.start()

    def start(self):
        command = (find_tool("snmpd"), "-f", "-Lo", "-C", "-c", self.file, "udp:127.0.0.1:161")
        self.process = self.node.spawn(*command, log=self.node.folder / "snmpd.out", env=self.env)

    def run(self, tool, *arguments):
        options = ("-v2c", "-clab", "-t1", "-r2", "-Onqe", "127.0.0.1")
        command = self.node.command(
            "env", *map("=".join, self.env.items()), tool, *options, *arguments
        )
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    def rows(self, entry, tool="snmpwalk"):
        """By index, each a dict by column."""
        found = defaultdict(dict)
        for line in self.run(tool, "-Ox", entry).stdout.replace(" \n", " ").splitlines():
            name, _, value = line.partition(" ")
            column, _, index = name.removeprefix(f"{entry}.").partition(".")
            if name.startswith(f"{entry}."):
                is_octets = value.startswith('"')
                found[index][int(column)] = bytes.fromhex(value.strip('"')) if is_octets else value
        return dict(found)

    def expect(self, entry, **columns):
        def matching():
            wanted = {int(key[1:]): value for key, value in columns.items()}.items()
            return [(i, row) for i, row in self.rows(entry).items() if wanted <= row.items()]

        return wait_for(matching, f"{entry} to have {columns}")[0]


def sized(octets):
    return ".".join(map(str, [len(octets), *octets]))


@pytest.fixture(scope="module")
def trio(shared_lab):
    trio = Trio(shared_lab).start()
    trio.signal(tunnel(prefixes=["198.19.0.3/32"], dscp=["be"], inner_labels=[0]))
    trio.head.expect("lsps", state="up")
    return trio


def test_a_terminals_peer_segments_and_cross_connect(trio):
    snmp, lsp = Snmpd(trio.terminal), trio.terminal.expect("lsps", state="up")
    bsm_id = bytes.fromhex(lsp["bsm_id"].replace(":", ""))
    peer, row = snmp.expect(IF_ENTRY, c6=bsm_id, c2=f"sat0 {lsp['bsm_id']}".encode())
    assert (row[3], row[5], row[8]) == ("6", "10000000", "1")
    assert b"lo" in [each[2] for each in snmp.rows(IF_ENTRY).values()]
    interfaces = snmp.rows(f"{LSR}.1.1")
    assert len(interfaces) == 4 and interfaces["0"][8] == b"\x80"
    assert (interfaces[peer][6], interfaces[peer][7], interfaces[peer][8]) == (
        "10000",
        "7936",
        b"\xc0",
    )

    inward, segment = snmp.expect(f"{LSR}.4.1", c2="0", c3=str(lsp["in_label"]), c8="6")
    outward, _ = snmp.expect(
        f"{LSR}.7.1", c8=segment[7], c2=peer, c3="2", c7=bytes([198, 18, 2, 2])
    )
    connect = snmp.rows(f"{LSR}.10.1")[f"{sized(segment[7])}.{inward}.{outward}"]
    assert (connect[4], connect[10]) == (lsp["lsp_id"].to_bytes(2), "1")
    assert reaches(trio.head.node, "198.19.0.3", "-I", "198.19.0.1")
    assert int(snmp.rows(f"{LSR}.5.1")[inward][2]) == 3
    assert snmp.rows(f"{LSR}.10.1", "snmpbulkwalk") == snmp.rows(f"{LSR}.10.1")

    assert "No Such Instance" in snmp.run("snmpget", f"{LSR}.4.1.3.1.99").stdout
    assert snmp.run("snmpget", f"{LSR}.11.0").stdout.split()[1] == "4"
    assert "notWritable" in snmp.run("snmpset", f"{LSR}.15.0", "i", "1").stderr

    end_process(snmp.process)
    snmp.start()
    snmp.expect(IF_ENTRY, c1=peer)
    trio.terminal.stop()
    assert peer not in snmp.rows(IF_ENTRY)
    trio.terminal.start()
    snmp.expect(IF_ENTRY, c1=peer, c6=bsm_id)


def test_a_label_that_is_only_popped_has_no_out_segment(trio):
    snmp = Snmpd(trio.hub)
    snmp.expect(IF_ENTRY, c3="6", c6=bytes.fromhex("0200c6120201"))
    trio.hub.node.route(["203.0.113.0/24"], "198.18.2.1")
    label = trio.hub.expect("bindings", prefix="203.0.113.0/24")["local_label"]
    inward, segment = snmp.expect(f"{LSR}.4.1", c3=str(label), c8="4")
    snmp.expect(f"{LSR}.10.1", c6="4")
    assert f"{sized(segment[7])}.{inward}.1.0" in snmp.rows(f"{LSR}.10.1")  # It has no way out.


def test_a_heads_rule_points_to_its_lsp(trio):
    snmp, lsp = Snmpd(trio.head), trio.head.expect("lsps", state="up")
    _, rule = snmp.expect(f"{FTN}.3.1", c3=b"tunnel video")
    assert (rule[4], rule[8], rule[9], rule[15]) == (b"\x44", *[bytes([198, 19, 0, 3])] * 2, "0")
    connect = snmp.rows(f"{LSR}.10.1")[rule[17].removeprefix(f"{LSR}.10.1.4.")]
    assert connect[4] == lsp["lsp_id"].to_bytes(2)
    assert snmp.rows(f"{LSR}.7.1")[sized(connect[5])][4] == str(lsp["out_label"])
    assert snmp.rows(f"{LSR}.13.1")[f"{sized(connect[5])}.1"][3] == "0"
    whole = snmp.run("snmpwalk", ".1.3.6.1.2.1.10.166")
    assert whole.returncode == 0 and "not increasing" not in whole.stderr


async def test_a_hub_has_one_label_under_two_peers_through_a_modem_restart(net):
    hub = net.node("198.19.0.2")
    hub.attach("sat0", "198.18.1.2")
    hub.attach("eth0", "198.18.2.1")
    hub.start(LINKS)
    net.run(2)
    for lsp_id, terminal in ((1, "198.18.1.1"), (2, "198.18.1.3")):
        hops = route("198.18.1.2", "198.18.2.2")
        play(hub, "sat0", path(lsp_id, hop=Hop(to_address(terminal), 1), route=hops))
        play(hub, "eth0", resv(lsp_id, hop=Hop(to_address("198.18.2.2"), 0)), wait=2)
    reader = RowReader(hub.router)

    async def segments():
        reader.find_peers()
        return [
            (row.in_interface, row.in_label, row.lsp_id) for row in (await reader.read()).incoming
        ]

    one, other = before = await segments()
    assert one[1] == other[1] and {one[0], other[0]} == set(reader.peers.table.values())
    assert {one[2], other[2]} == {b"\0\1", b"\0\2"}
    hub.do(hub.router.qids.ports["sat0"].resolver.doubt_all)
    assert await segments() == before
