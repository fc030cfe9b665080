"""FRRouting's zebra, with ldpd or ospfd, on a lab's node."""

import json
import os
import pwd
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from ipaddress import ip_network
from pathlib import Path
from typing import Any, Self

from lsrd.lab.lab import LabError, Node, find_tool, in_user_namespace, wait_for

_PROGRAMS = Path("/usr/lib/frr")

# FRR changes user, which cancels a parent-death signal. So it runs under this script, as the first
# process of a PID namespace: when that ends, the kernel ends the rest. A line on standard input
# stops FRR in good order. The private /var/tmp takes FRR's crash logs.
_SUPERVISOR = """
programs=$1 folder=$2 daemon=$3
shift 3
cd "$folder" || exit
mkdir -p /var/tmp/frr && mount -t tmpfs -o mode=1777 tmpfs /var/tmp/frr
common="-P 0 -z $folder/zserv --vty_socket $folder --log stdout"
"$programs/zebra" $common -f "$folder/zebra.conf" -i "$folder/zebra.pid" -s 90000000 & zebra=$!
until [ -S zserv ]; do kill -0 $zebra || exit; sleep 0.02; done
[ ! -e staticd.conf ] ||
    "$programs/staticd" $common -f "$folder/staticd.conf" -i "$folder/staticd.pid" &
"$programs/$daemon" $common -f "$folder/$daemon.conf" -i "$folder/$daemon.pid" "$@" & own=$!
read _ && kill $own && wait $own
"""


def why_no_frr() -> str | None:
    """What keeps FRR from running in a lab here, if anything does."""
    if not (_PROGRAMS / "ldpd").exists() or not shutil.which("vtysh"):
        return "FRR is not installed"
    if os.geteuid() or in_user_namespace():
        return "FRR needs root"
    try:
        pwd.getpwnam("frr")
    except KeyError:
        return "FRR's user does not exist"
    return None


class _Instance:
    def __init__(
        self, node: Node, daemon: str, lines: Sequence[str], zebra: Sequence[str] = ()
    ) -> None:
        self.node = node
        self.folder = node.folder / "frr"
        self.log = node.folder / "frr.log"
        self._daemon = daemon
        self._options = ("--ctl_socket", self.folder) if daemon == "ldpd" else ()
        self.folder.mkdir()
        shutil.chown(self.folder, "frr", "frr")
        node.folder.chmod(0o711)
        for name, text in (("zebra.conf", zebra), (f"{daemon}.conf", lines)):
            self._write(name, text)

    def launch(self) -> None:
        (self.folder / "zserv").unlink(missing_ok=True)
        contain = (find_tool("unshare"), "--mount", "--pid", "--fork", "--kill-child")
        script = (
            "sh",
            "-c",
            _SUPERVISOR,
            "frr",
            _PROGRAMS,
            self.folder,
            self._daemon,
            *self._options,
        )
        self.process: subprocess.Popen[bytes] = self.node.spawn(*contain, *script, log=self.log)
        self.node.lab.cleanup.callback(self.kill)

    def wait_ready(self, timeout: float = 20) -> None:
        wait_for(self._answers, f"FRR to start on {self.node.name}", timeout)

    def start(self) -> Self:
        self.launch()
        self.wait_ready()
        return self

    def stop(self) -> None:
        """Let it say goodbye to its neighbours."""
        self._end(b"\n")

    def kill(self) -> None:
        self._end(b"")

    def vtysh(self, command: str, daemon: str | None = None) -> str:
        return self.node.run(
            "vtysh", "--vty_socket", self.folder, "-d", daemon or self._daemon, "-c", command
        )

    def configure(self, *commands: str) -> None:
        self.vtysh("\n".join(["configure terminal", *commands]))

    def _write(self, name: str, lines: Sequence[str]) -> None:
        (self.folder / name).write_text("\n".join(lines) + "\n")
        (self.folder / name).chmod(0o644)

    def _end(self, last_words: bytes) -> None:
        if self.process.poll() is None:
            self.process.communicate(last_words, timeout=20)

    def _answers(self) -> bool:
        if self.process.poll() is not None:
            raise LabError(f"FRR stopped on {self.node.name}: {self.log.read_text().strip()}")
        if not (self.folder / f"{self._daemon}.vty").exists():  # Cheaper to ask than vtysh.
            return False
        try:
            return "router-id" in self.vtysh("show running-config")
        except (LabError, ValueError):
            return False


class Frr(_Instance):
    def __init__(
        self, node: Node, interfaces: Sequence[str], extra: str = "", top: str = "", after: str = ""
    ) -> None:
        """More configuration goes in LDP's IPv4 address family, at its top level, or after it."""
        lines = [
            "mpls ldp",
            f" router-id {node.router_id}",
            f" {top}",
            " address-family ipv4",
            f"  discovery transport-address {node.router_id}",
            extra,
            *(f"  interface {name}" for name in interfaces),
            " exit-address-family",
            after,
        ]
        super().__init__(node, "ldpd", lines)

    def show(self, what: str) -> Any:
        return json.loads(self.vtysh(f"show mpls ldp {what} json"))


class SwitchingFrr(Frr):
    """An FRR whose labels the kernel switches. That needs mpls_router and mpls_iptunnel."""

    def __init__(self, node: Node, interfaces: Sequence[str]) -> None:
        """zebra labels only its own routes, so staticd takes over those that the node has."""
        super().__init__(node, interfaces, top="discovery hello interval 1")
        node.sysctl("mpls/platform_labels", (1 << 20) - 1)
        for name in ("lo", *interfaces):
            node.sysctl(f"mpls/conf/{name}/input", 1)
        routes = json.loads(node.run(find_tool("ip"), "-json", "route"))
        routes = [route for route in routes if "gateway" in route]
        node.ip(*(f"route del {route['dst']}" for route in routes))
        self._write("staticd.conf", [_static(route["dst"], route["gateway"]) for route in routes])

    def route(self, prefixes: Sequence[str], gateway: str) -> None:
        lines = [_static(prefix, gateway) for prefix in prefixes]
        self.vtysh("\n".join(["configure terminal", *lines]), "staticd")

    def pushes(self, prefix: str) -> tuple[int, ...]:
        """The labels that the kernel puts on packets for this prefix."""
        found = re.search(r"encap mpls +([\d/]+)", self.node.ip(f"route show {prefix}"))
        return _stack(found[1]) if found else ()

    def swaps(self) -> dict[int, tuple[int, ...]]:
        """Each label that the kernel switches, and those that it puts in its place."""
        text = self.node.run(find_tool("ip"), "-M", "route")
        found = re.findall(r"^(\d+)(?: as to ([\d/]+))?", text, re.MULTILINE)
        return {int(label): _stack(stack) if stack else () for label, stack in found}


def _static(destination: str, gateway: str) -> str:
    return f"ip route {ip_network(destination.replace('default', '0.0.0.0/0'))} {gateway}"


def _stack(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split("/")))


class Ospf(_Instance):
    def __init__(
        self, node: Node, rates_bps: Mapping[str, int], broadcast: Sequence[str] = ()
    ) -> None:
        """With OSPF-TE on these interfaces, each of which has so much to reserve."""
        zebra, lines = [], []
        for name, rate in rates_bps.items():
            zebra += [f"interface {name}", " link-params", "  enable", f"  max-rsv-bw {rate // 8}"]
            zebra += [" exit-link-params"]
            kind = "broadcast" if name in broadcast else "point-to-point"
            lines += [f"interface {name}", f" ip ospf network {kind}"]
            lines += [" ip ospf hello-interval 1", " ip ospf dead-interval 4"]
        lines += [
            "router ospf",
            f" ospf router-id {node.router_id}",
            " network 198.18.0.0/15 area 0",
        ]
        lines += [
            " timers throttle lsa all 100",
            " timers lsa min-arrival 50",
            " capability opaque",
        ]
        lines += [" mpls-te on", f" mpls-te router-address {node.router_id}"]
        super().__init__(node, "ospfd", lines, zebra)
