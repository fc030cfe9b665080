"""lsrd against FRR's ldpd, in each role."""

from ipaddress import ip_network

import pytest

from lsrd.lab.frr import Frr, why_no_frr
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import interface, table
from tests.support.trio import metric

OURS, THEIRS = "203.0.113.0/25", "192.0.2.128/27"
NULLS = {"imp-null": 3, "exp-null": 0, "-": None}


class Pair:
    def __init__(self, lab, role, ldp=None, frr_extra=""):
        assert why_no_frr() is None
        ids = ("198.19.0.9", "198.19.0.5") if role == "active" else ("198.19.0.1", "198.19.0.5")
        self.role = role
        self.near, self.far = lab.node("lsrd", ids[0]), lab.node("frr", ids[1])
        beyond = lab.node("beyond")
        lab.chain([self.near, self.far], [("eth0", "eth0")])
        lab.link(self.far, "lan0", beyond, "far")
        lab.link(self.near, "lan0", beyond, "near")
        self.lsrd = Lsrd(self.near, table("ldp", **ldp or {}) + interface("eth0")).start()
        self.frr = Frr(self.far, ["eth0", "lan0"], frr_extra).start()

    def frr_bindings(self, column, peer=None):
        rows = self.frr.show("binding").get("bindings", [])
        rows = [row for row in rows if peer in (None, row["neighborId"]) and row[column] != "-"]
        return {row["prefix"]: int(NULLS.get(row[column], row[column])) for row in rows}

    def our_bindings(self, column):
        rows = self.lsrd.show("bindings")
        return {row["prefix"]: row[column] for row in rows if row[column] is not None}

    def frr_is_operational(self):
        return [n["state"] for n in self.frr.show("neighbor").get("neighbors", [])] == [
            "OPERATIONAL"
        ]

    def agree(self):
        ours, theirs = self.our_bindings("local_label"), self.frr_bindings("localLabel")
        return (
            f"{self.near.router_id}/32" in theirs
            and ours == self.frr_bindings("remoteLabel", self.near.router_id)
            and theirs == self.our_bindings("remote_label")
        )

    def converge(self):
        self.lsrd.expect("neighbors", 40, state="operational", role=self.role)
        wait_for(self.frr_is_operational, "FRR's session")
        wait_for(self.agree, "the bindings to agree")
        return self


@pytest.fixture(params=["active", "passive"])
def pair(lab, request):
    return Pair(lab, request.param).converge()


def test_bindings_agree_and_follow_the_routes_of_both_sides(pair):
    lsrd = pair.lsrd
    assert 0x0506 in lsrd.show("neighbors")[0]["capabilities"]

    pair.near.ip(f"route add {OURS} via 198.18.3.2", f"route add {THEIRS} via 198.18.1.2")
    lsrd.expect("fib", prefix=THEIRS, action="pop", out_label=None)
    pair.far.ip(f"route add {THEIRS} via 198.18.2.2")
    swap = lsrd.expect("fib", prefix=THEIRS, action="swap")
    pair.converge()
    assert swap["out_label"] == pair.frr_bindings("localLabel")[THEIRS]
    assert pair.frr_bindings("remoteLabel")[OURS] >= 16

    labels = metric(lsrd, "lsrd_labels_in_use")
    pair.near.ip(f"route del {OURS}")
    pair.far.ip(f"route del {THEIRS}")
    lsrd.expect("fib", prefix=THEIRS, action="pop", out_label=None)
    wait_for(lambda: OURS not in pair.frr_bindings("remoteLabel"), "FRR to drop our label")
    wait_for(lambda: metric(lsrd, "lsrd_labels_in_use") == labels - 1, "FRR's Release")
    assert (
        metric(lsrd, "lsrd_messages_total", type="notification", direction="out") == 1
    )  # End-of-LIB


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_either_side_restarts(pair, ending):
    getattr(pair.frr, ending)()
    pair.lsrd.expect_none("neighbors", state="operational")
    assert not pair.our_bindings("remote_label")
    pair.frr.start()
    pair.converge()

    getattr(pair.lsrd, ending)()
    wait_for(lambda: not pair.frr_is_operational(), "FRR to notice")
    pair.lsrd.start()
    pair.converge()


def test_prefixes_of_every_length_and_a_large_table(lab):
    pair = Pair(lab, "passive").converge()
    prefixes = {str(ip_network(("198.19.255.255", n), strict=False)) for n in range(1, 33)}
    prefixes |= {f"198.19.{16 + n // 256}.{n % 256}/32" for n in range(3000)}
    pair.near.ip(*(f"route add {prefix} via 198.18.3.2" for prefix in prefixes))
    pair.far.ip(*(f"route add {prefix} via 198.18.2.2" for prefix in prefixes))
    wait_for(lambda: prefixes <= pair.our_bindings("remote_label").keys(), "FRR's table")
    wait_for(lambda: prefixes <= pair.frr_bindings("remoteLabel").keys(), "our table")
    pair.converge()


def test_with_explicit_null_and_ordered_control_the_session_outlives_three_hold_times(lab):
    ldp = {"keepalive_hold": "3s", "control": "ordered"}
    pair = Pair(lab, "active", ldp, "  label local advertise explicit-null")
    pair.lsrd.expect("fib", prefix="198.19.0.5/32", action="swap", out_label=0)
    wait_for(lambda: (pair.lsrd.show("neighbors")[0]["uptime_s"] or 0) > 9, "three hold times")
    assert metric(pair.lsrd, "lsrd_messages_total", type="initialization") == 2
