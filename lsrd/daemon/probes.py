"""The sockets of LSP ping: our requests' replies come in, and our own replies go out."""

import asyncio
import socket
import time
from contextlib import closing, suppress

from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row
from lsrd.linux.sockets import Reader
from lsrd.oam.responder import SendReply
from lsrd.oam.targets import find_target, mapping_of
from lsrd.rsvp.effects import SendLabelled
from lsrd.wire import echo
from lsrd.wire.address import format_address, to_address
from lsrd.wire.echo import Echo, Mapping, Tlv
from lsrd.wire.ipv4 import ROUTER_ALERT_OPTION

_IP_RETOPTS = 7


class Probes:
    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        self._replying: Reader | None = None

    def reply(self, reply: SendReply) -> None:
        options = [(socket.IPPROTO_IP, socket.IP_TOS, bytes([reply.tos]))]
        options += [(socket.IPPROTO_IP, _IP_RETOPTS, ROUTER_ALERT_OPTION)] * reply.router_alert
        try:
            if self._replying is None:
                self._replying = Reader(_open(echo.PORT), _discard)
            self._replying.socket.sendmsg(
                [reply.data], options, 0, (format_address(reply.to), reply.port)
            )
        except OSError as error:
            self._router.context.drop("echo", "send_failed", f"{format_address(reply.to)}: {error}")

    async def probe(
        self, name: str, sequence: int, ttl: int, expected: bytes | None, patience: float
    ) -> Row:
        """One request. In a trace, `expected` is what the last reply said of its next hop, or is
        empty for our own. Raises ValueError with the cause."""
        router = self._router
        if router.installed is None:
            raise ValueError("no forwarding engine runs, so no labelled packet can be sent")
        target = find_target(name, router.ldp, router.rsvp)
        own = mapping_of(target.nhlfe, router.rib)
        tlvs = [echo.fec_stack(target.fec)]
        if expected is not None:
            tlvs.append(Tlv(echo.MAPPING, expected) if expected else own.tlv())
        handle, body = router.context.random.getrandbits(32), b"".join(map(Tlv.encode, tlvs))
        stamp = echo.timestamp(time.time())
        request = Echo(
            echo.VALIDATE, echo.REQUEST, echo.BY_UDP, 0, 0, handle, sequence, stamp, 0, body
        )
        answered: asyncio.Future[tuple[str, Echo]] = asyncio.get_running_loop().create_future()

        def read(sock: socket.socket) -> None:
            data, (source, _) = sock.recvfrom(0xFFFF)
            with suppress(ValueError):
                got = Echo.decode(data)
                ours = (got.kind, got.handle, got.sequence) == (echo.REPLY, handle, sequence)
                if ours and not answered.done():
                    answered.set_result((source, got))

        with closing(Reader(_open(0), read)) as reader:
            source, port = to_address(router.config.router_id), reader.socket.getsockname()[1]
            started = time.monotonic()
            with self._driver.turn():
                router.context.emit(
                    SendLabelled(target.nhlfe, echo.wrap(source, port, request), ttl)
                )
                router.context.messages["echo", "out", "request"] += 1
            row: Row = {"from": None, "code": None, "result": "no reply", "time_s": None}
            row |= _columns(None)
            if (await asyncio.wait([answered], timeout=patience))[0]:
                replier, reply = answered.result()
                row = {
                    "from": replier,
                    "code": reply.code,
                    "result": echo.describe_code(reply.code),
                }
                row |= {"time_s": round(time.monotonic() - started, 4)} | _columns(reply)
        return row


def _columns(reply: Echo | None) -> Row:
    try:
        tlvs = echo.read_tlvs(reply.body) if reply else []
        tlv = next((each for each in tlvs if each.kind == echo.MAPPING), None)
        mapping = Mapping.read(tlv) if tlv else None
    except ValueError:
        tlv = mapping = None
    return {
        "next_hop": mapping and format_address(mapping.address),
        "labels": list(mapping.labels) if mapping else [],
        "mtu": mapping and mapping.mtu,
        "mapping": tlv and tlv.value.hex(),
    }


def _discard(sock: socket.socket) -> None:
    sock.recv(1)


def _open(port: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        sock.bind(("0.0.0.0", port))
    except OSError:
        sock.close()
        raise
    return sock
