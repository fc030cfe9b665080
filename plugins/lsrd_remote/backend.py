"""The router's end of the external SI-SAP.

The modem keeps its queues while the connection is down. After a new logon it says which it still
has, and lsrd is told of the others. If it stays out of reach, that counts as an outage.
"""

import asyncio
import itertools
import logging
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address

from lsrd.sisap import (
    AddressChanged,
    Backend,
    BackendSettings,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    ModemRestarted,
    QidLost,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    UnitdataRequest,
    parse_duration,
)
from lsrd_remote import frames
from lsrd_remote.channel import DEFAULT_ENDPOINT, Channel, Endpoint, parse_endpoint, read_key
from lsrd_remote.frames import Frame, Kind, ProtocolError
from lsrd_sim.options import read, require_known

log = logging.getLogger("lsrd.remote")

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 2.0


class RemoteBackend(Backend):
    carries_packets = True

    _channel: Channel | None = None
    _keeper: asyncio.Task[None] | None = None
    _outage: asyncio.TimerHandle | None = None

    @classmethod
    def check(cls, options: Mapping[str, object]) -> None:
        require_known(options, "remote", ["modem", "key_file", "grace"])
        _modem(options)
        _grace(options)

    async def start(self) -> None:
        self._transactions = itertools.count(1)
        self._pending: dict[int, asyncio.Future[Frame]] = {}
        self._held: set[int] = set()  # Every QID that the modem may have.
        self._signalling = 0
        self._keeper = asyncio.create_task(self._keep_up(await self._log_on()))

    async def reconfigure(self, settings: BackendSettings) -> None:
        old, self.settings = self.settings, settings
        if self._channel and (old.options, old.link_address) != (
            settings.options,
            settings.link_address,
        ):
            self._channel.close("its settings have changed")
        elif self._channel:
            self._channel.send(Frame(Kind.ADDRESSES, frames.encode_addresses(settings.addresses)))

    async def stop(self) -> None:
        for running in (self._keeper, self._outage):
            if running:
                running.cancel()
        if self._channel:
            self._channel.close()

    async def queue_open(self, request: QueueOpenRequest) -> QueueConfirm:
        if request.ip_queue_label == "signalling":
            self._signalling = request.qid
        self._held.add(request.qid)
        confirm = await self._ask(Kind.QUEUE_OPEN, frames.encode_queue(request))
        if confirm.cause not in (Cause.SUCCESS, Cause.QID_IN_USE, Cause.BACKEND_ERROR):
            self._held.discard(request.qid)
        return QueueConfirm(cause=confirm.cause)

    async def queue_modify(self, request: QueueModifyRequest) -> QueueConfirm:
        confirm = await self._ask(Kind.QUEUE_MODIFY, frames.encode_queue(request))
        return QueueConfirm(cause=confirm.cause)

    async def queue_close(self, request: QueueCloseRequest) -> QueueConfirm:
        confirm = await self._ask(Kind.QUEUE_CLOSE, frames.encode_qids([request.qid]))
        if confirm.cause in (Cause.SUCCESS, Cause.UNKNOWN_QID):
            self._held.discard(request.qid)
        return QueueConfirm(cause=confirm.cause)

    async def resolve(self, address: IPv4Address | IPv6Address) -> BsmId | None:
        confirm = await self._ask(Kind.RESOLVE, frames.encode_addresses([address]))
        return frames.decode_bsm_id(confirm.body) if confirm.cause is Cause.SUCCESS else None

    async def counters(self) -> Counters:
        return frames.decode_counters((await self._ask(Kind.COUNTERS, b"")).body)

    def unitdata(self, request: UnitdataRequest) -> None:
        if self._channel and (request.qid == self._signalling or not self._channel.congested):
            self._channel.send(Frame(Kind.UNITDATA_REQ, frames.encode_request(request)))

    async def _ask(self, kind: Kind, body: bytes) -> Frame:
        if self._channel is None:
            raise ConnectionError("the modem is not connected")
        transaction = next(self._transactions) % 0xFFFF_FFFF + 1
        self._pending[transaction] = asyncio.get_running_loop().create_future()
        try:
            self._channel.send(Frame(kind, body, transaction))
            return await self._pending[transaction]
        finally:
            del self._pending[transaction]

    async def _log_on(self) -> Channel:
        channel = await Channel.connect(*_modem(self.settings.options))
        try:
            own = (self.settings.link_address or 0).to_bytes(8)[2:] + bytes(2)
            channel.send(Frame(Kind.LOGON, own + frames.encode_qids(self._held)))
            while (confirm := await channel.receive()).kind != Kind.CONFIRM:
                pass
            if confirm.cause is not Cause.SUCCESS or len(confirm.body) % 4:
                raise ProtocolError(f"the modem refused: {confirm.body.decode(errors='replace')}")
        except BaseException:
            channel.close()
            raise
        channel.send(Frame(Kind.ADDRESSES, frames.encode_addresses(self.settings.addresses)))
        self._channel = channel
        self._resync(set(frames.decode_qids(confirm.body)))
        return channel

    def _resync(self, kept: set[int]) -> None:
        lost, self._held = self._held - kept, kept
        if lost and not kept:
            self.indicate(ModemRestarted())
        for qid in sorted(lost) if kept else ():
            self.indicate(QidLost(qid=qid))

    async def _keep_up(self, channel: Channel) -> None:
        loop, name = asyncio.get_running_loop(), self.settings.interface
        wait = _FIRST_RETRY / 2
        while True:
            since = loop.time()
            try:
                await channel.serve(self._received)
            except OSError as error:
                log.warning("%s: lost the modem: %s", name, error)
            self._channel = None
            channel.close()
            for answer in self._pending.values():
                if not answer.done():
                    answer.set_exception(ConnectionError("the connection to the modem was lost"))
            outage = CapacityChanged(capacity_bps=0)
            self._outage = loop.call_later(_grace(self.settings.options), self.indicate, outage)
            brief = loop.time() - since < 2 * _LONGEST_RETRY
            wait = min(2 * wait, _LONGEST_RETRY) if brief else _FIRST_RETRY
            channel = await self._reconnect(wait)
            self._outage.cancel()
            log.info("%s: the modem is back", name)

    async def _reconnect(self, wait: float) -> Channel:
        told = ""
        while True:
            await asyncio.sleep(wait)
            try:
                return await self._log_on()
            except (OSError, ValueError) as error:
                if str(error) != told:
                    log.warning("%s: %s", self.settings.interface, told := str(error))
            wait = min(2 * wait, _LONGEST_RETRY)

    def _received(self, frame: Frame) -> None:
        match frame.kind:
            case Kind.UNITDATA_IND:
                self.indicate(frames.decode_indication(frame.body))
            case Kind.CONFIRM if not frame.transaction:
                raise ProtocolError(frame.body.decode(errors="replace"))
            case Kind.CONFIRM:
                if (answer := self._pending.get(frame.transaction)) and not answer.done():
                    answer.set_result(frame)
            case Kind.CAPACITY:
                self.indicate(CapacityChanged(capacity_bps=int.from_bytes(frame.body)))
            case Kind.QID_LOST:
                # It stays in `_held`, as an OPEN may have crossed this.
                for qid in frames.decode_qids(frame.body):
                    self.indicate(QidLost(qid=qid))
            case Kind.ADDRESS_CHANGED:
                for address in frames.decode_addresses(frame.body):
                    self.indicate(AddressChanged(address=address))


def _modem(options: Mapping[str, object]) -> tuple[Endpoint, bytes]:
    if "key_file" not in options:
        raise ValueError("key_file: is required; it names the file that `lsrd modem` has too")
    endpoint = read(options, "modem", parse_endpoint, DEFAULT_ENDPOINT)
    return endpoint, read(options, "key_file", read_key, "")


def _grace(options: Mapping[str, object]) -> float:
    return read(options, "grace", parse_duration, "3s")
