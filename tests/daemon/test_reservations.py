"""Three real routers, as the terminal's backend sees them."""

import subprocess

import pytest

from lsrd.lab.lab import wait_for
from tests.support.config import tunnel
from tests.support.trio import Trio, metric


def rate(entry):
    return entry["qidspec"]["rate_bps"]


@pytest.fixture
def trio(lab):
    return Trio(lab).start()


def test_open_modify_refuse_and_close(trio):
    signalling = trio.expect_seen(ip_queue_label="signalling")
    assert trio.seen()[0] == signalling
    assert (signalling["dscp"], signalling["lease_s"], rate(signalling)) == (10, 0, 64_000)

    trio.signal(tunnel())
    trio.head.expect("lsps", name="video", state="up")
    (opened,) = trio.seen(primitive="open", ip_queue_label="rsvp")
    assert (rate(opened), opened["lease_s"]) == (2_000_000, 120)
    assert opened["destination"] == 0x0200_C612_0202
    qid = opened["qid"]
    assert trio.terminal.show("fib", lsp="video", qid=qid, bsm_id="02:00:c6:12:02:02")

    trio.signal(tunnel(bandwidth="6Mbit/s"))
    trio.head.expect("lsps", bandwidth_bps=6_000_000)
    assert [rate(entry) for entry in trio.seen(primitive="modify", qid=qid)] == [6_000_000]

    trio.signal(tunnel(bandwidth="6Mbit/s"), tunnel("bulk", bandwidth="5Mbit/s"))
    error = wait_for(lambda: trio.head.show("lsps", name="bulk")[0]["error"], "the PathErr")
    assert error.startswith("admission control failure")

    trio.signal()
    assert qid not in trio.expect_seen(primitive="close", qid=qid)["open"]
    for router in trio.routers:
        router.expect_none("lsps")


def test_a_killed_head_leaves_no_qid_once_its_state_expires(lab):
    trio = Trio(lab, refresh="300ms").start()
    trio.signal(tunnel())
    trio.head.expect("lsps", state="up")
    qid = trio.expect_seen(primitive="open", ip_queue_label="rsvp")["qid"]
    trio.head.kill()
    assert qid not in trio.expect_seen(primitive="close", qid=qid)["open"]
    trio.hub.expect_none("lsps")
    assert not trio.terminal.show("qids", owner="video")


def test_sigterm_tears_down_tunnels_says_shutdown_and_closes_every_qid(trio):
    trio.signal(tunnel())
    trio.head.expect("lsps", state="up")
    for neighbor in (trio.head, trio.hub):
        neighbor.expect("neighbors", state="operational")
    assert trio.head.stop() == 0
    trio.hub.expect_none("lsps")
    assert trio.terminal.stop() == 0
    assert (trio.seen()[-1]["qid"], trio.seen()[-1]["open"]) == (1, [])
    trio.hub.expect("neighbors", error="the peer sent shutdown")
    assert not trio.terminal.socket.exists()


def test_leases_are_renewed_and_a_reload_is_a_fade(trio):
    trio.terminal.reload(trio.terminal_tables(lease="2s"))
    trio.signal(tunnel())
    qid = trio.expect_seen(primitive="open", ip_queue_label="rsvp")["qid"]
    wait_for(lambda: len(trio.seen(primitive="modify", qid=qid, cause="success")) >= 3, "renewals")
    assert len(trio.seen(primitive="open", ip_queue_label="rsvp")) == 1

    trio.terminal.reload(trio.terminal_tables(capacity="1Mbit/s", recovery="500ms"))
    trio.head.expect_none("lsps", state="up")
    trio.terminal.reload(trio.terminal_tables(recovery="500ms"))
    trio.head.expect("lsps", state="up")


@pytest.mark.parametrize("mischief", ["lose signalling", "restart"])
def test_lost_queues_reopen_and_the_neighbours_never_know(trio, mischief):
    trio.signal(tunnel())
    lsp = trio.head.expect("lsps", state="up")
    trio.terminal.expect("qids", owner="ldp")
    before = trio.seen()[-1]["open"]
    trio.terminal.reload(trio.terminal_tables(mischief))
    wait_for(lambda: len(trio.seen(primitive="open", qid=1)) == 2, "signalling to reopen")
    wait_for(lambda: trio.seen()[-1]["open"] == before, "every queue to reopen")
    assert trio.head.show("lsps", state="up", lsp_id=lsp["lsp_id"], out_label=lsp["out_label"])
    assert metric(trio.hub, "lsrd_messages_total", type="initialization") == 2


def test_a_faulty_backend_fails_its_calls_and_nothing_else(trio):
    trio.terminal.expect("qids", owner="ldp")
    for number, mischief in enumerate(["raise", "exit", "nonsense", "hang"]):
        trio.terminal.reload(trio.terminal_tables(mischief, timeout="300ms"))
        trio.signal(tunnel(f"t{number}"))
        trio.head.expect(
            "lsps", name=f"t{number}", error="traffic control system error, at 198.19.0.2"
        )
    trio.terminal.reload(trio.terminal_tables())
    trio.head.expect("lsps", state="up")
    assert len(trio.terminal.show("neighbors", state="operational")) == 2
    assert "\n2026-01-01 forged" not in trio.terminal.log.read_text()


def test_a_backend_that_blocks_degrades_its_interface_alone(trio):
    trio.terminal.expect("qids", owner="ldp")
    trio.terminal.reload(trio.terminal_tables("block", timeout="300ms"))
    trio.signal(tunnel(), tunnel("near", "198.19.0.2"))
    trio.head.expect("lsps", name="video", error="traffic control system error, at 198.19.0.2")
    trio.head.expect("lsps", name="near", state="up")
    assert trio.terminal.show("interfaces", name="sat0")[0]["backend"].startswith("failing: open")
    assert metric(trio.terminal, "lsrd_sisap_backend_up") == 0
    assert len(trio.terminal.show("neighbors", state="operational")) == 2
    assert trio.terminal.stop() == 0


def test_a_modem_that_is_missing_at_start_is_waited_for(lab):
    trio = Trio(lab)
    unplugged = trio.journal.with_name("unplugged")
    unplugged.touch()
    trio.start().head.expect("neighbors", state="operational")
    assert trio.terminal.show("interfaces", name="sat0", state="waiting for the signalling QID")
    assert not trio.hub.show("neighbors")
    assert "the modem is unplugged" in trio.terminal.log.read_text()
    unplugged.unlink()
    trio.hub.expect("neighbors", state="operational")


def test_the_metrics_pass_promtool_and_tell_the_truth(trio):
    trio.signal(tunnel('say "hi" \\ [b]'), tunnel("big", bandwidth="20M"))
    trio.head.expect("lsps", state="up")
    trio.terminal.expect("neighbors", lsr_id="198.19.0.3", state="operational")
    for router in trio.routers:
        check = ["promtool", "check", "metrics"]
        result = subprocess.run(check, input=router.metrics(), capture_output=True, text=True)
        assert (result.returncode, result.stdout + result.stderr) == (0, "")
    terminal = trio.terminal
    for row in terminal.show("qids"):
        labels = {"qid": str(row["qid"]), "role": row["role"], "destination": row["destination"]}
        assert metric(terminal, "lsrd_qid_rate_bps", **labels) == row["rate_bps"]
        assert metric(terminal, "lsrd_qid_lease_seconds", **labels) == row["lease_s"]
    assert metric(terminal, "lsrd_sisap_reserved_bps") == 2_064_000
    assert metric(terminal, "lsrd_sisap_primitives_total", primitive="open", result="success")
    assert metric(terminal, "lsrd_sisap_primitive_duration_seconds_sum", primitive="open") > 0.05
    assert metric(terminal, "lsrd_ldp_neighbor_up", lsr_id="198.19.0.3") == 1
    assert metric(terminal, "lsrd_rsvp_lsps", role="transit", state="up") == 1
    assert metric(trio.head, "lsrd_rsvp_tunnel_up", name='say "hi" \\ [b]') == 1
    wait_for(lambda: metric(terminal, "lsrd_event_loop_lag_seconds_count"), "a measure of lag")


def test_a_backend_that_stops_badly_can_start_again(lab):
    trio = Trio(lab).start()
    trio.terminal.expect("qids", role="ip")
    trio.terminal.reload(trio.terminal_tables().replace('"sat0"', '"sat1"'))
    wait_for(lambda: "failed in stop" in trio.terminal.log.read_text(), "the backend to stop")
    trio.terminal.reload(trio.terminal_tables())
    assert trio.terminal.expect("qids", role="ip")["interface"] == "sat0"
