"""Trying the kernel's features, in a network namespace that ends with the trial."""

import ctypes
import json
import os
from collections.abc import Callable
from typing import Any

_NEW_NET, _NEW_USER = 0x4000_0000, 0x1000_0000

FEATURES = {
    "veth": "`modprobe veth`, or build the kernel with CONFIG_VETH",
    "policy routing": "build the kernel with CONFIG_IP_MULTIPLE_TABLES",
    "clsact": "`modprobe sch_ingress cls_bpf`, or build with CONFIG_NET_SCH_INGRESS",
    "htb": "`modprobe sch_htb`, or build the kernel with CONFIG_NET_SCH_HTB",
}


def try_features() -> dict[str, str | None] | None:
    """The fault of each feature, or None for each that works. None if no trial can be made."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            unshare = ctypes.CDLL(None).unshare
            if not unshare(_NEW_NET) or not unshare(_NEW_USER | _NEW_NET):
                os.write(writing, json.dumps(_trials()).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        report = pipe.read()
    os.waitpid(child, 0)
    return json.loads(report) if report else None


def _trials() -> dict[str, str | None]:
    from pyroute2 import IPRoute

    def fault(trial: Callable[[], Any]) -> str | None:
        try:
            trial()
        except Exception as error:
            return str(error.args[-1] if error.args else error)
        return None

    with IPRoute() as ip:
        return {
            "veth": fault(lambda: ip.link("add", ifname="trial0", kind="veth", peer="trial1")),
            "policy routing": fault(lambda: ip.rule("add", table=100, priority=100)),
            "clsact": fault(lambda: ip.tc("add", "clsact", 1)),
            "htb": fault(lambda: ip.tc("add", "htb", 1, 0x10000)),
        }
