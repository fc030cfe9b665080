"""Any mix of reservations, fades, delays, refusals and restarts, on three whole routers."""

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from lsrd.sisap import BsmId, Cause
from tests.support.config import aggregate, interface, table, tunnel
from tests.support.network import Network

ETH, SAT = interface("eth0", ldp=False), interface("sat0", ldp=False)
CLASSES = {"ef": aggregate("ef", rate="1M", slack="20ms"), "af4": aggregate("af4", rate="2M")}
REFUSALS = [Cause.NO_CAPACITY, Cause.BAD_QIDSPEC, Cause.BACKEND_ERROR, Cause.UNKNOWN_DESTINATION]
KINDS = [{}, {"style": "ff"}, {"service": "guaranteed"}, {"diffserv": "ef"}, {"diffserv": "e-lsp"}]


class Terminal(RuleBasedStateMachine):
    @initialize(intserv=st.sampled_from(["per-lsp", "per-terminal"]))
    def start(self, intserv):
        self.net, self.tunnels = Network(), {}
        self.head, self.node, hub = self.net.chain("eth0", "sat0")
        self.tables = table("sisap", intserv=intserv) + ETH + SAT
        self.head.start(ETH)
        self.node.start(self.tables + CLASSES["ef"])
        hub.start(SAT)
        self.net.run(1)
        self.modem, self.port = self.node.modem, self.node.router.qids.ports["sat0"]

    @rule(
        name=st.sampled_from("abcde"),
        mbit=st.sampled_from([None, 1, 2, 4, 7]),
        priority=st.sampled_from([2, 5, 7]),
        kind=st.sampled_from(KINDS),
    )
    def reserve(self, name, mbit, priority, kind):
        self.tunnels[name] = mbit and tunnel(
            name, bandwidth=f"{mbit}M", setup_priority=priority, **kind
        )
        self.head.reload(ETH + "".join(filter(None, self.tunnels.values())))
        self.net.run(0.7)

    @rule(names=st.sets(st.sampled_from(sorted(CLASSES))))
    def change_classes(self, names):
        self.node.reload(self.tables + "".join(CLASSES[name] for name in sorted(names)))

    @rule(mbit=st.sampled_from([0, 0.5, 2, 5, 10]))
    def fade(self, mbit):
        self.modem.fade(int(mbit * 1e6))

    @rule(faults=st.lists(st.sampled_from([*REFUSALS, "lost", "unanswered", 2, 8]), max_size=4))
    def misbehave(self, faults):
        self.modem.faults += faults

    @rule()
    def restart(self):
        self.modem.restart()

    @rule(which=st.integers(0, 9))
    def lose_a_queue(self, which):
        if qids := sorted(self.modem.books.queues):
            self.modem.lose(qids[which % len(qids)])

    @rule(bsm_id=st.integers(1, 2))
    def move_the_hub(self, bsm_id):
        self.modem.bsm_id = BsmId(bsm_id)

    @rule(seconds=st.sampled_from([0.1, 0.4, 1, 6, 70]))
    def wait(self, seconds):
        self.net.run(seconds)

    @rule()
    def calm_down(self):
        self.modem.faults.clear()
        self.net.run(45)
        books = self.modem.books
        if books.capacity_bps:
            self.net.until(lambda: set(books.queues) == set(self.port.queues), within=10)
            assert books.booked_bps <= books.capacity_bps
            assert self.modem.rates("signalling") == [64_000]

    @invariant()
    def no_lsp_is_promised_what_is_not_there(self):
        self.net.run(0)
        up = self.node.show("lsps", state="up")
        assert sum(row["bandwidth_bps"] for row in up) <= max(0, self.port.capacity_bps - 64_000)
        for qid, queue in self.port.queues.items():
            held = sum(r["bandwidth_bps"] for r in up if r["qid"] == qid and r["style"] == "ff")
            assert not held or held <= queue.granted.rate_bps

    def teardown(self):
        if not hasattr(self, "net"):
            return
        self.modem.faults.clear()
        self.modem.fade(40_000_000)
        self.net.run(250)
        assert all(row["state"] == "up" and not row["error"] for row in self.head.show("lsps"))
        self.head.reload(ETH)
        self.node.reload(self.tables)
        self.net.run(200)
        labels = [entry.request.ip_queue_label for entry in self.modem.books.queues.values()]
        assert sorted(labels) == ["ip", "signalling"]
        assert (self.node.router.qids.qids.used, self.port.ledger.committed_bps) == (2, 0)
        assert self.port.booked_bps == self.modem.books.booked_bps == 64_000


TestTerminal = Terminal.TestCase
TestTerminal.settings = settings(stateful_step_count=25)
