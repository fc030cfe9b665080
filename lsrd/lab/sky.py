"""`lsrd modem` in a lab, and the nodes whose satellite interfaces lead to it."""

import sys

from lsrd.lab.lab import Lab, LabError, Node, end_process, wait_for


class Sky:
    """Terminal N has the address .N of one subnet."""

    def __init__(self, lab: Lab, *options: str) -> None:
        self._node = lab.node("sky", "198.19.0.254")
        self._options = options
        self._subnet = lab.next_subnet()[0].removesuffix("1")
        self._terminals = 0
        self.socket = self._node.folder / "modem.sock"
        self.key_file = self._node.folder / "modem.key"
        self.log = self._node.folder / "modem.log"
        self.tables = f'[sisap.options]\nmodem = "{self.socket}"\nkey_file = "{self.key_file}"\n\n'
        """For a router's file, after a `[sisap]` table that names the backend `remote`."""

    def start(self) -> "Sky":
        self.process = self._node.spawn(*self._command(*self._options), log=self.log)
        wait_for(self._listens, "the modem to start")
        return self

    def stop(self) -> None:
        end_process(self.process)

    def attach(self, node: Node, name: str = "sat0") -> str:
        """Give the node a TAP. Returns its address."""
        self._terminals += 1
        address = f"{self._subnet}{self._terminals}"
        node.ip(
            f"tuntap add {name} mode tap",
            f"address add {address}/24 dev {name}",
            f"link set {name} up",
        )
        return address

    def run(self, *arguments: str) -> str:
        return self._node.run(*self._command(*arguments))

    def _command(self, *arguments: str) -> list[str]:
        where = ("--address", str(self.socket), "--key-file", str(self.key_file))
        return [sys.executable, "-m", "lsrd", "modem", *where, *arguments]

    def _listens(self) -> bool:
        if self.process.poll() is not None:
            raise LabError(f"the modem stopped: {self.log.read_text().strip()}")
        return self.socket.exists()
