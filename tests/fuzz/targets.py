"""Every parser of ours as a function of bytes, with seeds. Any exception that escapes is a fault.

Where a checksum or a length would stop a fuzzer at the door, the target puts it right.
"""

import hashlib
import json
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from random import Random

from lsrd.cli.decode import as_object, as_text
from lsrd.core.context import Context
from lsrd.daemon import state
from lsrd.daemon.config import ConfigError
from lsrd.daemon.config_file import load_config
from lsrd.daemon.tables import TABLES
from lsrd.daemon.tunnels import RunTimeTunnels
from lsrd.decode.capture import CaptureError, Frame, read_frames
from lsrd.decode.dissector import dissect
from lsrd.decode.links import LINK_TYPES
from lsrd.forwarding.model import Accelerator
from lsrd.linux import netlink, rtnetlink
from lsrd.modem.commands import obey
from lsrd.modem.satellite import Satellite
from lsrd.mpls.fib import POP, Egress, Nhlfe
from lsrd.snmp.mibs import LSR, build_view
from lsrd.snmp.rows import MplsInterface, Rows
from lsrd.te import ospf, summary
from lsrd.te.database import Database
from lsrd.wire import agentx, echo
from lsrd.wire.address import to_prefix
from lsrd.wire.ldp.message import Pdu
from lsrd.wire.mpls import encode_stack
from lsrd_remote import frames
from tests.fuzz import seeds
from tests.modem.test_satellite import Station, run
from tests.support.config import interface, table, tunnel
from tests.support.forwarding import HOPS, LINK, PEER, Bench
from tests.support.ldp_peer import ScriptedPeer
from tests.support.network import Network
from tests.support.rsvp_peer import HEAD, LINKS, build, path, play, resv

TARGETS = {}


def target(examples):
    def register(function):
        TARGETS[function.__name__] = function, examples
        return function

    return register


def pieces(data):
    return data.split(seeds.BREAK)[:8]


def show_everything(node):
    json.dumps([node.show(name) for name in TABLES], allow_nan=False)


def ldp_router():
    node = Network().node("198.19.0.5")
    node.attach("eth0", "198.18.1.1")
    node.route("203.0.113.0/24", "198.18.1.2")
    ldp = table(
        "ldp", economy=["203.0.113.0/24"], loop_detection=True, accept_targeted=["0.0.0.0/0"]
    )
    return node.start(ldp + interface("eth0", rsvp=False, advertisement="on-demand"))


@target(seeds.HELLOS)
def ldp_hello(data):
    peer = ScriptedPeer(ldp_router())
    for piece in pieces(data):
        peer.hello(piece or b" ")
        peer.net.run(1)
    show_everything(peer.node)


@target(seeds.LDP_SESSIONS)
def ldp_session(data):
    peer = ScriptedPeer(ldp_router())
    peer.hello()
    peer.connect()
    for piece in pieces(data):
        peer.write(piece[1:] if piece[:1] == b"!" else Pdu(peer.id, piece[:4000]).encode())
    show_everything(peer.node)
    peer.net.run(20)


@target(seeds.RSVP_EXCHANGES)
def rsvp(data):
    keys = table("[rsvp.key]", id=1, secret="x", interfaces=["eth0"]) * (data[-1:] == b"K")
    peers = interface("sat0", ldp=False, border=True, topology_peers=["198.18.2.2"])
    node = build(Network(), keys + interface("eth0", ldp=False) + peers)
    for piece in pieces(data):
        message = piece[1:][: (len(piece) - 1) // 4 * 4][:60_000].ljust(8, b"\0")
        whole = message[:2] + bytes(2) + message[4:6] + len(message).to_bytes(2) + message[8:]
        play(node, "eth0" if piece[:1] == b"e" else "sat0", whole, wait=0.7)
    show_everything(node)
    node.net.run(40)


@target(seeds.ECHOES)
def lsp_ping(data):
    node = build(Network(), LINKS)
    play(node, "eth0", path())
    play(node, "sat0", resv(), wait=1)
    (label,) = node.router.fib.ilm
    header = echo.wrap(HEAD, 9, echo.Echo(*[0] * 8))[:32]
    packet = header[:2] + (32 + len(data[:9000])).to_bytes(2) + header[4:] + data[:9000]
    for arrival in ((None, None), (label, node.router.fib.ilm.get(label))):
        node.do(node.router.responder.receive, node.index("eth0"), *arrival, packet)


@target(seeds.LABELLED)
def packets(data):
    bench, out = Bench(Accelerator()), Egress(HOPS[0])
    entries = {16: POP, 17: Nhlfe("t", 3, out), 18: Nhlfe("t", 99, out, inner_labels=(7, 8))}
    bench.apply([("label", (None, label), nhlfe) for label, nhlfe in entries.items()])
    bench.apply([("ldp", to_prefix(prefix), entries[18]) for prefix in ("0.0.0.0/0", "::/0")])
    bench.switch.labelled(LINK, PEER, data)
    bench.switch.steered(data[4:])
    for label in entries:
        bench.switch.labelled(LINK, PEER, encode_stack([label], 0, 1) + data[4:])


@target(seeds.SISAP_FRAMES)
def sisap(data):
    sky = Satellite(Context(0, Random(0)), 1_000_000, 0.01, 0)
    station = Station(sky, 1, ("ip", 0))
    for piece in pieces(data):
        frame = frames.Frame.decode(piece.ljust(frames.HEADER.size, b"\0"))
        with suppress(ValueError, struct.error):
            frames.decode_counters(frame.body)
        with suppress(ValueError, struct.error):
            frames.decode_indication(frame.body)
        if frame.kind == frames.Kind.COMMAND:
            obey(sky, frame).encode()
            continue
        with suppress(ValueError, struct.error):
            sky.receive(station.terminal, frame)
        run(sky, 0.1)


@target(seeds.SUMMARIES)
def te_summary(data):
    try:
        found = summary.decode(data)
    except ValueError:
        return
    database = Database(found.border, lambda link: None)
    database.replace("border", found.links)
    summary.encode(found.border, found.wants_ours, database.links.values())


@target(seeds.OSPF_ANSWERS)
def ospf_lsas(data):
    with suppress(ValueError):
        ospf.read_links(data)


@target(seeds.CONFIGURATIONS)
def configuration(data):
    with tempfile.NamedTemporaryFile() as file, suppress(ConfigError):
        file.write(data)
        file.flush()
        load_config(Path(file.name))


@target(seeds.TUNNEL_KEYS)
def tunnel_request(data):
    try:
        keys = dict(json.loads(data))
    except (ValueError, TypeError, RecursionError):
        return
    node = build(Network(), LINKS + tunnel())
    with suppress(ConfigError):
        node.do(RunTimeTunnels(node.router).change, keys | {"name": "video"})
    node.net.run(1)
    show_everything(node)


@target(seeds.SAVED_STATES)
def state_file(data):
    for file in (
        data,
        b"lsrd-ldp-state 1 %b\n%b" % (hashlib.sha256(data).hexdigest().encode(), data),
    ):
        try:
            saved = state.decode(file)
        except ValueError:
            continue
        node = Network().node("198.19.0.5")
        node.attach("eth0", "198.18.1.1")
        node.start(table("ldp.graceful_restart", mode="on") + interface("eth0"), saved=saved)
        show_everything(node)
        node.net.run(250)


@target(seeds.AGENTX_PDUS)
def agentx_pdu(data):
    view = build_view(Rows([MplsInterface(n, 16, 99) for n in range(3)]), None)
    try:
        header = agentx.Header.decode(data.ljust(agentx.HEADER_SIZE, b"\0"))
        search = agentx.read_search(header, data[agentx.HEADER_SIZE :])
    except ValueError:
        return
    found = view.walk(search) + [view.get(each.start) for each in search.ranges]
    assert all(b.value is None or b.name[:7] == LSR[:7] for b in found)
    agentx.response_payload(found)


@target(seeds.NETLINK_DUMPS)
def netlink_dump(data):
    """The kernel frames what it sends, so here only a hang or a strange error counts."""
    with suppress(struct.error, KeyError, ValueError, StopIteration):
        rtnetlink.RouteDump().read(data)
    for message in netlink.split(data):
        for read in (rtnetlink.read_link, rtnetlink.read_address):
            with suppress(struct.error, KeyError, ValueError):
                read(message.body)


def explain(frames_in):
    for place, found in dissect(frames_in, str):
        json.dumps(as_object(place, found), allow_nan=False)
        assert as_text(place, found).replace("\n", "").isprintable()


@target(seeds.CAPTURED_FRAMES)
def captured_frames(data):
    kinds = sorted(LINK_TYPES)
    explain(Frame(1, 0, kinds[piece[0] % len(kinds)], piece[1:]) for piece in pieces(data) if piece)


@target(seeds.CAPTURE_FILES)
def capture_file(data):
    with tempfile.NamedTemporaryFile() as file, suppress(CaptureError):
        file.write(data)
        file.flush()
        explain(read_frames(Path(file.name), str))
