"""An lsrd daemon on a lab's node."""

import http.client
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from lsrd.client import Client, ControlError
from lsrd.lab.lab import LabError, Node, end_process, wait_for

Row = dict[str, Any]


class Lsrd:
    def __init__(self, node: Node, tables: str, env: Mapping[str, str] | None = None) -> None:
        """`tables` is the configuration, less the router ID and the control socket."""
        self.node = node
        self.env = env
        self.file = node.folder / "lsrd.toml"
        self.socket = node.folder / "lsrd.sock"
        self.client = Client(self.socket)
        self.log = node.folder / "lsrd.log"
        self.write(tables)

    def write(self, tables: str) -> None:
        head = f'router_id = "{self.node.router_id}"\n\n[control]\nsocket = "{self.socket}"\n'
        self.file.write_text(f"{head}\n{tables}")

    def launch(self, prefix: Sequence[str] = ()) -> None:
        command = (*prefix, sys.executable, "-m", "lsrd", "run", "-c", str(self.file))
        self.process: subprocess.Popen[bytes] = self.node.spawn(
            *command, log=self.log, env=self.env
        )

    def wait_ready(self, timeout: float = 20) -> None:
        wait_for(self._answers, f"lsrd to start on {self.node.name}", timeout)

    def start(self) -> "Lsrd":
        self.launch()
        self.wait_ready()
        return self

    def stop(self) -> int:
        end_process(self.process)
        return self.process.returncode

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def reload(self, tables: str) -> None:
        self.write(tables)
        self.client.reload()

    def show(self, table: str, /, **match: object) -> list[Row]:
        """The rows that have all the values in `match`."""
        rows = self.client.show(table)
        return [row for row in rows if all(row[key] == value for key, value in match.items())]

    def expect(self, table: str, /, timeout: float = 20, **match: object) -> Row:
        """Wait for a row that has all the values in `match`."""
        what = f"{self.node.name} to show {table} with {match}"
        return wait_for(lambda: self.show(table, **match), what, timeout)[0]

    def expect_none(self, table: str, /, timeout: float = 20, **match: object) -> None:
        what = f"{self.node.name} to show no {table} with {match}"
        wait_for(lambda: not self.show(table, **match), what, timeout)

    def metrics(self, port: int = 9646) -> str:
        def scrape() -> str:
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
            try:
                connection.request("GET", "/metrics")
                return connection.getresponse().read().decode()
            finally:
                connection.close()

        return self.node.call(scrape)

    def _answers(self) -> bool:
        if self.process.poll() is not None:
            raise LabError(f"lsrd stopped on {self.node.name}: {self.log.read_text().strip()}")
        try:
            return bool(self.client.show("interfaces"))
        except ControlError:
            return False
