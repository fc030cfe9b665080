"""What `htb` does to its interface, beyond the conformance suite."""

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import aggregate, interface, table


def test_it_respects_anothers_qdisc_and_mends_its_own(lab):
    near, far = lab.node("near"), lab.node("far")
    lab.link(near, "sat0", far, "sat0")
    near.run("tc", *["qdisc", "add", "dev", "sat0", "root", "handle", "7:", "htb"])
    tables = table("sisap", backend="htb", measure_period="100ms") + interface("sat0")
    router = Lsrd(near, tables).start()
    wait_for(lambda: "`tc qdisc del dev sat0 root` removes it" in router.log.read_text(), "the log")

    def classes():
        return near.run("tc", "class", "show", "dev", "sat0")

    for _ in range(2):
        near.run("tc", *["qdisc", "del", "dev", "sat0", "root"])
        wait_for(lambda: "4c53:1 " in classes() and "4c53:2 " in classes(), "the classes")
    router.expect("interfaces", backend="ok", state="up")
    router.reload(tables + 'capacity = "3Mbit/s"\noptions = { trans_delay = "270ms" }')
    router.expect("interfaces", capacity_bps=3_000_000, trans_delay_s=0.27)
    assert "rate 3Mbit ceil 3Mbit" in classes()
    assert "limit 125p" in near.run("tc", "qdisc", "show")
    udp = tables + 'encapsulation = "udp"\n'
    router.reload(udp + aggregate("af4", rate="1M"))
    router.expect("qids", ip_queue_label="af4")
    before = near.run("tc", "filter", "show", "dev", "sat0").count("flowid")
    router.reload(udp)
    wait_for(lambda: classes().count("class") == 4, "the class to go")
    assert near.run("tc", "filter", "show", "dev", "sat0").count("flowid") == before - 3
    router.kill()
    router.start().expect("qids", role="ip")
    assert (router.stop(), classes()) == (0, "")
