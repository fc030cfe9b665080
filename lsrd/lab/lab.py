"""Nodes in network namespaces, joined by veth pairs.

The namespaces have no names. Each lasts as long as a process that waits on a pipe from ours, and
what runs in them dies with us, so not even `kill -9` of a lab leaves one behind.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")

_CLONE_NEWNET = 0x4000_0000
_IN_USER_NAMESPACE = "LSRD_LAB_USER_NAMESPACE"


class LabError(Exception):
    pass


def find_tool(name: str) -> str:
    """An ordinary user's PATH often lacks the sbin folders."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin:/usr/bin:/bin")
    if path is None:
        raise LabError(f"`{name}` is missing; a lab needs the packages iproute2 and util-linux")
    return path


def in_user_namespace() -> bool:
    return _IN_USER_NAMESPACE in os.environ


def gain_privilege(arguments: Sequence[str]) -> None:
    """Return if we can make namespaces. Else run `lsrd arguments` in our place, as their root."""
    unshare = find_tool("unshare")
    if subprocess.run([unshare, "--net", "true"], capture_output=True).returncode == 0:
        return
    enter = [unshare, "--user", "--map-root-user", "--net"]
    if in_user_namespace() or subprocess.run([*enter, "true"], capture_output=True).returncode:
        raise LabError("this host does not let this user make namespaces; run it with sudo")
    command = [*enter, sys.executable, "-m", "lsrd", *arguments]
    os.execve(unshare, command, {**os.environ, _IN_USER_NAMESPACE: "1"})


def wait_for(
    condition: Callable[[], T | None], what: str, timeout: float = 20, pause: float = 0.05
) -> T:
    """The first true value of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {timeout:g} s of waiting for {what}")
        time.sleep(pause)
    return result


def end_process(process: subprocess.Popen[bytes], patience: float = 20) -> None:
    process.terminate()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Node:
    def __init__(self, lab: "Lab", name: str, router_id: str) -> None:
        self.lab = lab
        self.name = name
        self.router_id = router_id
        self.folder = lab.folder / name
        self.folder.mkdir()
        holder = subprocess.Popen(
            [find_tool("unshare"), "--net", "sh", "-c", "echo; read _"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        lab.cleanup.enter_context(holder)
        if not (holder.stdout and holder.stdout.readline()):
            raise LabError("cannot make a network namespace")
        self.pid = holder.pid
        self.ip("link set lo up", f"address add {router_id}/32 dev lo")
        self.sysctl("ipv4/ip_forward", 1)
        self.sysctl("ipv4/conf/all/rp_filter", 0)
        self.sysctl("ipv4/conf/default/rp_filter", 0)

    def command(self, *argv: str | Path) -> list[str]:
        """A command line that runs in this node, and is killed if we are."""
        enter = [find_tool("nsenter"), f"--net=/proc/{self.pid}/ns/net"]
        return [*enter, find_tool("setpriv"), "--pdeathsig", "KILL", *map(str, argv)]

    def run(self, *argv: str | Path, stdin: str = "") -> str:
        result = subprocess.run(self.command(*argv), input=stdin, capture_output=True, text=True)
        if result.returncode:
            raise LabError(f"{self.name}: {argv[0]} failed: {result.stderr.strip()}")
        return result.stdout

    def spawn(
        self, *argv: str | Path, log: Path, env: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        """Start a process that the lab ends when it closes. Ctrl-C does not reach it."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                self.command(*argv),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env={**os.environ, **(env or {})},
                start_new_session=True,
            )
        self.lab.cleanup.enter_context(process)
        self.lab.cleanup.callback(end_process, process)
        return process

    def ip(self, *commands: str) -> str:
        return self.run(find_tool("ip"), "-batch", "-", stdin="\n".join(commands) + "\n")

    def route(self, destinations: Iterable["Node | str"], gateway: str, metric: int = 0) -> None:
        """To prefixes, and to the router IDs of nodes."""
        prefixes = (to.router_id if isinstance(to, Node) else to for to in destinations)
        self.ip(*(f"route add {prefix} via {gateway} metric {metric}" for prefix in prefixes))

    def sysctl(self, key: str, value: int) -> None:
        self.call(lambda: Path("/proc/sys/net", key).write_text(str(value)))

    def call(self, function: Callable[[], T]) -> T:
        """Call `function` inside this node. Sockets that it makes stay there."""

        with self.entered():
            return function()

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move this thread into the node for a while. Threads that it starts stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{self.pid}/ns/net") as there:
            _enter(there.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
        raise LabError(f"cannot enter a namespace: {os.strerror(ctypes.get_errno())}")


class Lab:
    """Node N has the router ID 198.19.0.N, and link N the subnet 198.18.N.0/24."""

    def __init__(self) -> None:
        self.cleanup = ExitStack()
        self.folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lsrd-")))
        self.folder.chmod(0o711)  # FRR's own user must reach its folder in here.
        self.nodes: list[Node] = []
        self._links = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()

    def node(self, name: str, router_id: str | None = None) -> Node:
        self.nodes.append(Node(self, name, router_id or f"198.19.0.{len(self.nodes) + 1}"))
        return self.nodes[-1]

    def next_subnet(self) -> tuple[str, str]:
        self._links += 1
        return _subnet(self._links)

    def link(
        self, left: Node, left_name: str, right: Node, right_name: str, number: int | None = None
    ) -> tuple[str, str]:
        """Join two nodes. Returns their addresses: .1 for `left` and .2 for `right`."""
        addresses = _subnet(number) if number else self.next_subnet()
        left.ip(f"link add {left_name} type veth peer name {right_name} netns {right.pid}")
        for node, name, address in zip(
            (left, right), (left_name, right_name), addresses, strict=True
        ):
            node.ip(f"address add {address}/24 dev {name}", f"link set {name} up")
        return addresses

    def chain(self, nodes: Sequence[Node], interfaces: Sequence[tuple[str, str]]) -> None:
        """Join `nodes` in a row, with routes from each to every router ID."""
        for position, names in enumerate(interfaces):
            left, right = nodes[position], nodes[position + 1]
            near, far = self.link(left, names[0], right, names[1])
            left.route(nodes[position + 1 :], far)
            right.route(nodes[: position + 1], near)


def _subnet(number: int) -> tuple[str, str]:
    return f"198.18.{number}.1", f"198.18.{number}.2"
