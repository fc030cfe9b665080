"""The files in configs/ for Prometheus and Grafana, on a real Prometheus."""

import http.client
import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlencode

from lsrd.lab.lab import wait_for
from tests.support.config import table, tunnel
from tests.support.traffic import reaches
from tests.support.trio import Trio, metric

CONFIGS = Path(__file__).parents[2] / "configs"


def promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def api(node, route, **query):
    def ask():
        connection = http.client.HTTPConnection("127.0.0.1", 9090, timeout=20)
        try:
            connection.request("GET", f"/api/v1/{route}?{urlencode(query)}")
            response = connection.getresponse()
            return None if response.status == 503 else json.load(response)["data"]
        except ConnectionRefusedError:
            return None
        finally:
            connection.close()

    return node.call(ask)


def test_every_alert_is_tested():
    assert "SUCCESS" in promtool("check", "config", CONFIGS / "prometheus/prometheus.yml")
    assert "SUCCESS" in promtool("test", "rules", CONFIGS / "prometheus/alerts-test.yml")
    defined = re.findall(r"alert: (\w+)", (CONFIGS / "prometheus/alerts.yml").read_text())
    tested = re.findall(r"alertname: (\w+)", (CONFIGS / "prometheus/alerts-test.yml").read_text())
    assert set(defined) == set(tested)


def test_every_query_of_the_dashboard_and_the_alerts_finds_series(lab):
    trio = Trio(lab).start()
    node, folder = trio.terminal.node, lab.folder / "prometheus"
    shutil.copytree(CONFIGS / "prometheus", folder)
    file = folder / "prometheus.yml"
    file.write_text(file.read_text().replace("15s", "1s"))
    options = (f"--config.file={file}", f"--storage.tsdb.path={folder / 'data'}")
    node.spawn("prometheus", *options, "--web.listen-address=127.0.0.1:9090", log=folder / "out")
    trio.signal(tunnel(prefixes=["198.19.0.3/32"]), tunnel("weak", bandwidth="6M"))
    wait_for(lambda: len(trio.head.show("lsps", state="up")) == 2, "the tunnels")
    assert reaches(trio.head.node, "198.19.0.3", "-I", "198.19.0.1")
    trio.head.node.run("bash", "-c", "echo rubbish > /dev/udp/198.18.1.2/646")
    wait_for(
        lambda: (api(node, "query", query="lsrd_qid_lsp_info") or {}).get("result"), "a scrape", 40
    )
    trio.terminal.reload(trio.terminal_tables(capacity="5M", measure_period=1))

    panels = json.loads((CONFIGS / "grafana-dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert len(queries) > 15
    rules = api(node, "rules")["groups"][0]["rules"]
    queries += [name for rule in rules for name in re.findall(r"lsrd_\w+", rule["query"])]
    for query in queries:
        filled = query.replace("$instance", ".*").replace("$__rate_interval", "1m")
        wait_for(lambda: api(node, "query", query=filled)["result"], filled)  # noqa: B023
    assert api(node, "label/instance/values") == ["127.0.0.1:9646"]

    def alerts():
        return [alert["labels"]["alertname"] for alert in api(node, "alerts")["alerts"]]

    wait_for(lambda: "LsrdFade" in alerts(), "the fade to be noticed")


def test_series_stay_bounded_as_lsps_grow(lab):
    trio = Trio(lab).start()
    trio.terminal.reload(table("metrics", most_items=5) + trio.terminal_tables())

    def series_with(count):
        trio.signal(*(tunnel(f"t{n}", bandwidth="8k") for n in range(count)))
        wait_for(lambda: len(trio.head.show("lsps", state="up")) == count, "the tunnels")
        assert metric(trio.terminal, "lsrd_sisap_qids", role="lsp") >= count
        assert metric(trio.terminal, "lsrd_metrics_omitted", kind="lsps") == count - 5
        return re.findall(r"^lsrd_qid_(?:rate_bps|lsp_info).*", trio.terminal.metrics(), re.M)

    assert len(series_with(10)) == len(many := series_with(100)) == 11
    assert any('role="signalling"' in line for line in many)
