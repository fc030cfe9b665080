"""The checks. None of them changes the host."""

import errno
import os
import re
import socket
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from lsrd.client import Client, ControlError
from lsrd.daemon.config import Config
from lsrd.doctor.finding import Finding, judge
from lsrd.doctor.interfaces import examine_interfaces, read_interfaces
from lsrd.doctor.kernel import FEATURES, try_features
from lsrd.doctor.sharing import examine_sharing
from lsrd.forwarding.ebpf import Ebpf
from lsrd.linux.netlink import Requests
from lsrd.linux.sockets import ip_setting
from lsrd.wire.ldp.codes import PORT

_CAPABILITIES = {"CAP_NET_BIND_SERVICE": 10, "CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}


def examine(config: Config | None) -> Iterator[Finding]:
    """Without a configuration, all that a router with the usual settings would need."""
    engine = config.forwarding.engine if config else "auto"
    backend = config.sisap.backend if config else None
    yield from _kernel(engine, backend)
    yield _privileges(config)
    if engine in ("auto", "ebpf"):
        yield (loading := _ebpf(fatal=engine == "ebpf"))
        engine = "ebpf" if loading.status == "ok" else "userspace"
    yield from _forwarding(config)
    if config and (running := _running_engine(config)):
        yield Finding("daemon", "ok", f"lsrd is running on {config.control.socket}")
    else:
        running = engine
        yield from _sockets(config)
    with closing(Requests()) as requests:
        present = read_interfaces(requests)
        if config:
            yield from examine_interfaces(config, present)
        names = [i.name for i in config.interfaces if i.ldp or i.rsvp] if config else []
        links = [present[name].interface for name in names if name in present]
        yield from examine_sharing(requests, config, links, running)


def _kernel(engine: str, backend: str | None) -> Iterator[Finding]:
    if (faults := try_features()) is None:
        yield Finding("kernel", "warning", "no namespace can be made to try it in", "run as root")
        return
    needed = {"veth": engine != "none", "policy routing": engine != "none"}
    needed |= {"clsact": engine == "ebpf", "htb": backend == "htb"}
    for name, remedy in FEATURES.items():
        yield judge(name, faults[name], "the kernel has it", remedy, needed[name])
    if backend in (None, "remote"):
        fault = None if os.path.exists("/dev/net/tun") else "there is no /dev/net/tun"
        yield judge("tap", fault, "the kernel has it", "`modprobe tun`", backend is not None)


def _privileges(config: Config | None) -> Finding:
    found = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    held = int(found[1], 16) if found else 0
    forwards = config is None or config.forwarding.engine != "none"
    needed = {
        "CAP_NET_BIND_SERVICE": config is None or bool(config.ldp_families),
        "CAP_NET_ADMIN": forwards,
        "CAP_NET_RAW": forwards or bool(config and any(each.rsvp for each in config.interfaces)),
    }
    missing = [name for name, bit in _CAPABILITIES.items() if needed[name] and not held >> bit & 1]
    fault = f"this user lacks {', '.join(missing)}" if missing else None
    remedy = "run as root, or under the systemd unit, which grants them"
    return judge("privileges", fault, "this user has the capabilities", remedy)


def _ebpf(fatal: bool) -> Finding:
    try:
        Ebpf(1, lambda error: None).close()
    except OSError as error:
        denied = error.errno in (errno.EPERM, errno.EACCES)
        remedy = "run as root, or grant CAP_BPF and CAP_PERFMON" if denied else None
        remedy = remedy or (
            "use a kernel with CONFIG_BPF_SYSCALL" if error.errno else "install that"
        )
        fault = f"{error.strerror or error}" + "; Python will switch packets, slowly" * (not fatal)
        return judge("ebpf", fault, "", remedy, fatal)
    return Finding("ebpf", "ok", "the program loads")


def _forwarding(config: Config | None) -> Iterator[Finding]:
    names = (
        [each.name for each in config.interfaces if each.ldp or each.rsvp] if config else ["all"]
    )
    if config is None or len(names) > 1:
        off = 0 in (ip_setting(4, name, "forwarding") for name in names)
        fault = "IP forwarding is off, so no LSP can cross this router" if off else None
        yield judge("forwarding", fault, "it is on", "`sysctl net.ipv4.ip_forward=1`", False)


def _running_engine(config: Config) -> str | None:
    try:
        return str(Client(config.control.socket).show("forwarding")[0]["engine"])
    except ControlError:
        return None


def _sockets(config: Config | None) -> Iterator[Finding]:
    if config is None or config.ldp_families:
        remedy = "stop the other LDP daemon, such as FRR's ldpd or another lsrd"
        yield judge("LDP port", _cannot_bind("0.0.0.0", PORT), "it is free", remedy, bool(config))
    if config is None:
        return
    if endpoint := config.metrics.endpoint:
        remedy = 'change metrics.listen, or set it to "off"'
        yield judge("metrics port", _cannot_bind(*endpoint), "it is free", remedy)
    folder = next(filter(os.path.exists, Path(config.control.socket).absolute().parents))
    fault = None if os.access(folder, os.W_OK) else f"this user cannot write in {folder}"
    yield judge("control socket", fault, "it can be made", "change control.socket, or run as root")
    if isinstance(master := config.snmp.endpoint, str):
        fault = None if os.access(master, os.W_OK) else f"{master} is missing, or not ours to use"
        remedy = "start snmpd with `master agentx`, and see its `agentXPerms`"
        yield judge("snmpd", fault, "its socket is there", remedy, False)


def _cannot_bind(host: str, port: int) -> str | None:
    """A missing privilege is another check's business."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind((host, port))
    except PermissionError:
        pass
    except OSError as error:
        return f"{host} port {port}: {error.strerror}"
    return None
