"""`lsrd demo`: four real routers, and what they say as tunnels come and go and a link fails."""

import signal
import sys
import time

from rich.console import Console

from lsrd.cli.render import render_table
from lsrd.lab.cable import Cable
from lsrd.lab.figure import BACKUP_METRIC
from lsrd.lab.frr import Frr, why_no_frr
from lsrd.lab.lab import Lab, gain_privilege, in_user_namespace, wait_for
from lsrd.lab.lsrd import Lsrd, Row
from lsrd.lab.pinger import Pinger

_CAPACITY, _FADED = "10Mbit/s", "5Mbit/s"
_SHOWN_METRICS = (
    "lsrd_qid_rate_bps",
    "lsrd_sisap_preemptions_total",
    "lsrd_ldp_neighbor_up",
    "lsrd_es_lsp_fallback_packets_total",
    'lsrd_sisap_primitives_total{interface="sat0",primitive="open"',
    'lsrd_sisap_primitives_total{interface="sat0",primitive="modify"',
    'lsrd_sisap_primitives_total{interface="sat0",primitive="close"',
)
_PINGS_A_SECOND = 20
_PINGS_A_LINE = 30
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _interface(name: str) -> str:
    satellite = "satellite = true\n" if name.startswith("sat") else ""
    return f'[[interface]]\nname = "{name}"\nldp = true\nrsvp = true\n{satellite}\n'


def _economy(router_id: str) -> str:
    return f'[ldp]\neconomy = ["{router_id}/32"]\n\n'


def _tunnel(name: str, to: str, bandwidth: str, priority: int = 7) -> str:
    keys = f'name = "{name}"\nto = "{to}"\nbandwidth = "{bandwidth}"\nsetup_priority = {priority}'
    return f"[[tunnel]]\n{keys}\n\n"


def _satellite_tables(capacity: str) -> str:
    """For the terminal and the hub."""
    modem = f'[sisap]\ncapacity = "{capacity}"\nrecovery = "1s"\nmeasure_period = "1s"\n\n'
    options = '[sisap.options]\ndelay = "300ms"\ntrans_delay = "300ms"\n\n'
    return modem + options + _interface("eth0") + _interface("sat0")


def run_demo(stay: bool, use_frr: bool) -> None:
    gain_privilege(["demo", *(["--stay"] if stay else []), *([] if use_frr else ["--no-frr"])])

    def interrupt(*_: object) -> None:
        _ignore_signals()
        raise KeyboardInterrupt

    for number in _SIGNALS:
        signal.signal(number, interrupt)
    finished = False
    with Lab() as lab:
        try:
            demo = _Demo(lab, why_no_frr() if use_frr else "--no-frr was given")
            demo.play()
            finished = True
            if stay:
                demo.invite()
                signal.pause()
        except KeyboardInterrupt:
            print()
        finally:
            _ignore_signals()  # A second Ctrl-C must not cut the cleaning short.
    print("The lab is gone." + ("" if stay else " `lsrd demo --stay` keeps it up for exploring."))
    if not finished:
        sys.exit(128 + signal.SIGINT)


def _ignore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class _Demo:
    def __init__(self, lab: Lab, no_frr: str | None) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._started = time.monotonic()
        self._no_frr = no_frr
        names = ("west", "terminal", "hub", "east", "backup")
        west, terminal, hub, east, backup = map(lab.node, names)
        western, eastern = (west, terminal), (hub, east)
        lab.chain(western, [("eth0", "eth0")])
        self._satellite = Cable(terminal, "sat0", hub, "sat0")
        lab.chain(eastern, [("eth0", "eth0")])
        west.route(eastern, "198.18.1.2")
        east.route(western, "198.18.3.1")
        for node, own, far, across in ((terminal, western, eastern, 1), (hub, eastern, western, 0)):
            node.route(far, self._satellite.addresses[across])
            near, gateway = lab.link(node, "wan0", backup, node.name)
            node.route(far, gateway, BACKUP_METRIC)
            backup.route(own, near)
        both = _satellite_tables(_CAPACITY)
        self._west_tables = _economy(east.router_id) + _interface("eth0")
        self.west = Lsrd(west, self._west_tables)
        self.terminal = Lsrd(terminal, both)
        self.hub = Lsrd(hub, _economy(west.router_id) + both)
        self.east = Lsrd(east, _interface("eth0")) if no_frr else Frr(east, ["eth0"])

    def play(self) -> None:
        self._start()
        self._labels()
        self._reservations()
        self._fade()
        self._fallback()
        self._say("The terminal counted all this for Prometheus. From its /metrics:")
        lines = self.terminal.metrics().splitlines()
        self._quote("\n".join(line for line in lines if line.startswith(_SHOWN_METRICS)))

    def invite(self) -> None:
        enter = f"nsenter --target {self.terminal.node.pid} --net"
        enter += " --user --preserve-credentials" if in_user_namespace() else ""
        lsrd = f"{sys.executable} -m lsrd"
        self._say("The lab stays up until Ctrl-C. In another shell, as the same user, try:")
        self._quote(
            f"{lsrd} show qids --socket {self.terminal.socket}\n"
            f"$EDITOR {self.west.file}\n"
            f"{lsrd} reload --socket {self.west.socket}\n"
            f"tail -f {self.terminal.log}\n"
            f"{enter} curl -s 127.0.0.1:9646/metrics"
        )

    def _start(self) -> None:
        east = f"lsrd too ({self._no_frr})" if self._no_frr else "FRR"
        self._say(f"Four routers, each in a network namespace. Three run lsrd; east runs {east}.")
        self._quote(
            "198.19.0.1      198.19.0.2                          198.19.0.3     198.19.0.4\n"
            f"west ---------- terminal ~~ satellite, {_CAPACITY} ~~ hub ---------- east\n"
            "                    `------- a plain IP router -------'"
        )
        routers = (self.west, self.terminal, self.hub, self.east)
        for router in routers:
            router.launch()
        for router in routers:
            if isinstance(router, Lsrd):
                router.wait_ready()
        self.terminal.expect("qids", role="ip")
        self._say(
            "Before its first Hello, the terminal opened a signalling QID that never expires."
        )
        self._table("qids", [row for row in self.terminal.show("qids") if row["role"] != "lsp"])

    def _labels(self) -> None:
        for router, neighbor in ((self.terminal, self.west), (self.hub, self.terminal)):
            router.expect("neighbors", lsr_id=neighbor.node.router_id, state="operational")
        self.hub.expect("neighbors", lsr_id=self.east.node.router_id, state="operational")
        self._say("LDP sessions are up. The hub's neighbours:")
        self._table("neighbors", self.hub.show("neighbors"))
        far = f"{self.east.node.router_id}/32"
        wait_for(
            lambda: any(row["qid"] for row in self.terminal.show("fib", prefix=far)),
            "the terminal's LSP to east",
        )
        self._say("Labels lead to east. Over the satellite they have a BSM_ID and their own QID.")
        self._table("fib", self.terminal.show("fib", prefix=far))

    def _reservations(self) -> None:
        hub = self.hub.node.router_id
        self._signal(_tunnel("video", hub, "2Mbit/s"))
        self.west.expect("lsps", name="video", state="up")
        self._say('West asks for a 2Mbit/s tunnel, "video". The terminal opens a QID, then agrees.')
        self._table("qids", self.terminal.show("qids", owner="video"))

        self._signal(_tunnel("video", hub, "6Mbit/s"))
        self.west.expect("lsps", name="video", bandwidth_bps=6_000_000)
        self._say("A reload grows it to 6Mbit/s. The terminal modifies the same QID.")
        self._table("qids", self.terminal.show("qids", owner="video"))

        self._signal(_tunnel("video", hub, "6Mbit/s") + _tunnel("bulk", hub, "8Mbit/s"))
        wait_for(
            lambda: any(row["error"] for row in self.west.show("lsps", name="bulk")),
            "the refusal of the second tunnel",
        )
        self._say("Another of 8Mbit/s does not fit. The terminal refuses, and tells west why.")
        self._table("lsps", self.west.show("lsps"))

    def _fade(self) -> None:
        hub = self.hub.node.router_id
        self._signal(_tunnel("video", hub, "6Mbit/s") + _tunnel("voice", hub, "1Mbit/s", 2))
        self.west.expect("lsps", name="voice", state="up")
        wait_for(lambda: len(self.terminal.show("lsps")) == 2, "the replaced LSP to drain")
        self.terminal.reload(_satellite_tables(_FADED))
        self.west.expect("lsps", name="video", state="down")
        self._say(
            f'Rain fades the link to {_FADED}. "video" is weaker than "voice", and gives way.'
        )
        self._table("lsps", self.west.show("lsps"))
        self._table("interfaces", self.terminal.show("interfaces", name="sat0"))

        self.terminal.reload(_satellite_tables(_CAPACITY))
        self.west.expect("lsps", name="video", state="up")
        self._say('The sky clears. Once the capacity has stayed for a while, "video" is back.')
        self._table("qids", self.terminal.show("qids", ip_queue_label="rsvp"))

        self._signal("")
        self.terminal.expect_none("qids", ip_queue_label="rsvp")
        self._say("Both are removed, and the terminal closes their QIDs. What is left:")
        self._table("qids", self.terminal.show("qids"))

    def _fallback(self) -> None:
        (engine,) = self.terminal.show("forwarding")
        far = f"{self.east.node.router_id}/32"
        if engine["engine"] == "none":
            self._say(f"No packet can follow the labels here, as {engine['reason']}.")
            return
        self._say(
            f"West pings east over an economy LSP, switched by the {engine['engine']} engine."
        )
        pinger = Pinger(self.west.node, self.east.node.router_id, _PINGS_A_SECOND)
        self._follow(pinger, 0)

        self._say("The satellite link is cut. Its two ends block the LSP, and fall back to IP.")
        self._satellite.cut()
        self._follow(pinger, _PINGS_A_LINE)
        self.terminal.expect("es-lsps", prefix=far, state="blocked")
        self._table("es-lsps", self.terminal.show("es-lsps"))

        self._say("The link is mended. Once the session and the mapping are back, so are labels.")
        self._satellite.repair()
        self._follow(pinger, 2 * _PINGS_A_LINE)
        self.terminal.expect("es-lsps", prefix=far, state="unblocked")
        self._table("fib", self.terminal.show("fib", table="ilm", prefix=far))
        pinger.stop()
        self._say(f"{pinger.lost} of {pinger.sent} pings were lost, and west's LSP never changed.")

    def _follow(self, pinger: Pinger, first: int) -> None:
        """Print each ping's fate as it becomes known: ! for a reply, and . for none."""
        print("    ping ", end="")
        for number in range(first, first + _PINGS_A_LINE):
            while number not in pinger.answered and pinger.sent < number + _PINGS_A_SECOND // 2:
                time.sleep(0.005)
            print("!" if number in pinger.answered else ".", end="", flush=True)
        print("\n")

    def _signal(self, tunnels: str) -> None:
        self.west.reload(self._west_tables + tunnels)

    def _say(self, text: str) -> None:
        self._console.print(f"[{time.monotonic() - self._started:4.1f} s] {text}", style="bold")

    def _table(self, name: str, rows: list[Row]) -> None:
        self._quote(render_table(name, rows))

    def _quote(self, text: str) -> None:
        self._console.print("".join(f"    {line}\n" for line in text.splitlines()))
