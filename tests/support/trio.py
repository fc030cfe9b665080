"""Three real daemons: a head, a terminal with the probe backend, and a hub beyond the satellite."""

import json
import shutil
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import interface, table


def install_backend(folder, name, target, source):
    """Make `folder` hold a distribution, as pip would leave it. Returns the environment for it."""
    metadata = folder / f"{name}-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[lsrd.sisap]\n{name} = {target}\n")
    shutil.copy(source, folder)
    return {"PYTHONPATH": str(folder)}


class Trio:
    def __init__(self, lab, refresh="30s"):
        nodes = [lab.node(name) for name in ("head", "terminal", "hub")]
        lab.chain(nodes, [("eth0", "eth0"), ("sat0", "sat0")])
        source = Path(__file__).with_name("probe_backend.py")
        env = install_backend(lab.folder / "site", "probe", "probe_backend:ProbeBackend", source)
        self._rsvp = table("rsvp", refresh=refresh, retry="500ms", retry_max="1s")
        self.journal = nodes[1].folder / "journal"
        self.journal.touch()
        self.head = Lsrd(nodes[0], self._rsvp + interface("eth0"))
        self.terminal = Lsrd(nodes[1], self.terminal_tables(), env)
        self.hub = Lsrd(nodes[2], self._rsvp + interface("sat0"))
        self.routers = self.head, self.terminal, self.hub

    def start(self):
        for router in self.routers:
            router.launch()
        for router in self.routers:
            router.wait_ready()
        return self

    def terminal_tables(self, mischief="", **sisap):
        modem = table("sisap", backend="probe", **sisap)
        options = table("sisap.options", journal=str(self.journal), mischief=mischief)
        return self._rsvp + modem + options + interface("eth0") + interface("sat0")

    def signal(self, *tunnels):
        self.head.reload(self._rsvp + interface("eth0") + "".join(tunnels))

    def seen(self, **match):
        """What the terminal's backend was asked and answered."""
        entries = [json.loads(line) for line in self.journal.read_text().split("\n")[:-1]]
        return [e for e in entries if all(e.get(key) == value for key, value in match.items())]

    def expect_seen(self, **match):
        return wait_for(lambda: self.seen(**match), f"the backend to see {match}")[-1]


def metric(router, name, /, **labels):
    """The sum of the samples that have these labels."""
    families = text_string_to_metric_families(router.metrics())
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())
