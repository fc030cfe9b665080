"""The external SI-SAP: its bits, its authentication, and what follows a lost connection."""

import asyncio
import hashlib
import hmac
import struct
from contextlib import suppress
from random import Random

import pytest

from lsrd.modem.server import Emulator
from lsrd.sisap import (
    BROADCAST,
    BsmId,
    CapacityChanged,
    Cause,
    ModemRestarted,
    QidLost,
    QidSpec,
    QueueOpenRequest,
    UnitdataIndication,
    UnitdataRequest,
)
from lsrd_remote import RemoteBackend, frames
from lsrd_remote.channel import Channel
from lsrd_remote.frames import Frame, Kind
from tests.support.emulator import KEY, remote_settings

ENDS = {"destination": BsmId(0x0A0B_0C0D_0E0F), "source": BsmId(0x0102_0304_0506)}


def opening(qid):
    return QueueOpenRequest(
        qid=qid, ip_queue_label="ip", qidspec=QidSpec(), destination=BROADCAST, lease_s=0
    )


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


@pytest.fixture
async def modem(tmp_path):
    emulator = Emulator(KEY, 1_000_000, 0.001, 0)
    async with emulator.listening(tmp_path / "modem"):
        yield emulator


@pytest.fixture
async def backend(tmp_path, modem):
    heard = []
    backend = RemoteBackend(remote_settings(tmp_path, grace="300ms"), heard.append)
    backend.heard = heard
    await backend.start()
    for qid in (1, 2):
        await backend.queue_open(opening(qid))
    heard.clear()
    yield backend
    await backend.stop()


def test_unitdata_is_laid_out_as_in_annex_a():
    request = UnitdataRequest(**ENDS, qid=0xABCDEF, sdu_type=0x8847, sdu=b"SDU")
    data = Frame(Kind.UNITDATA_REQ, frames.encode_request(request)).encode()
    assert data[96 // 8 :] == bytes.fromhex("0a0b0c0d0e0f 010203040506 abcdef 000000 8847") + b"SDU"
    assert frames.decode_request(Frame.decode(data).body) == request
    indication = UnitdataIndication(**ENDS, sdu_type=0x0800, sdu=b"SDU")
    data = Frame(Kind.UNITDATA_IND, frames.encode_indication(indication)).encode()
    assert data[96 // 8 :] == bytes.fromhex("0a0b0c0d0e0f 010203040506 0000 0800") + b"SDU"
    assert frames.decode_indication(Frame.decode(data).body) == indication


def test_a_queue_request_arrives_whole():
    spec = QidSpec(rate_bps=9, slack_s=0.02, token_rate_bps=0, max_packet_octets=1500)
    request = QueueOpenRequest(
        qid=7,
        ip_queue_label="af1",
        dscp=10,
        dscps=(10, 12),
        qidspec=spec,
        destination=BsmId(5),
        lease_s=3,
    )
    assert frames.decode_queue(Frame(Kind.QUEUE_OPEN, frames.encode_queue(request))) == request


async def test_a_client_written_from_the_manual_logs_on_and_cannot_replay(tmp_path, modem):
    reader, writer = await asyncio.open_unix_connection(tmp_path / "modem")
    writer.write(struct.pack("!BBHII", 1, 0x01, 0, 0, 32) + bytes(32))
    theirs = (await reader.readexactly(44))[12:]
    key = hmac.digest(KEY, b"to modem" + bytes(32) + theirs, hashlib.sha256)
    logon = struct.pack("!BBHII", 1, 0x02, 0, 9, 8) + bytes.fromhex("0200000000420000")
    for number, frame in enumerate([struct.pack("!BBHII", 1, 0x04, 0, 0, 0), logon]):
        tagged = frame + hmac.digest(key, number.to_bytes(8) + frame, hashlib.sha256)[:16]
        writer.write(tagged)
    await reader.readuntil(struct.pack("!BBHII", 1, 0x1F, 0, 9, 0))
    assert modem.sky.terminals[0x0200_0000_0042].connection
    writer.write(tagged)
    await until(lambda: not modem.sky.terminals[0x0200_0000_0042].connection)
    writer.close()


async def test_neither_end_takes_another_key(tmp_path, modem):
    settings = remote_settings(tmp_path)
    (tmp_path / "key").write_text("not the key that the modem has")
    with pytest.raises(ConnectionError, match="authentication failed"):
        await RemoteBackend(settings, print).start()
    assert not modem.sky.terminals


async def test_another_version_is_named(tmp_path):
    def serve(_, writer):
        writer.write(struct.pack("!BBHII", 2, 1, 0, 0, 0))
        writer.close()

    async with await asyncio.start_unix_server(serve, tmp_path / "modem"):
        with pytest.raises(ConnectionError, match="version 2"):
            await RemoteBackend(remote_settings(tmp_path), print).start()


async def test_after_a_break_only_what_the_modem_lost_is_reported(modem, backend):
    (terminal,) = modem.sky.terminals.values()
    terminal.connection.close()
    terminal.close_queue(2)
    await until(lambda: CapacityChanged(capacity_bps=1_000_000) in backend.heard)
    assert backend.heard[0] == QidLost(qid=2) and ModemRestarted() not in backend.heard
    assert (await backend.queue_open(opening(1))).cause is Cause.QID_IN_USE


async def test_a_modem_that_stays_away_is_an_outage(tmp_path, modem, backend):
    (tmp_path / "modem").rename(tmp_path / "elsewhere")
    (terminal,) = modem.sky.terminals.values()
    terminal.connection.close()
    await until(lambda: backend.heard == [CapacityChanged(capacity_bps=0)])
    with pytest.raises(ConnectionError):
        await backend.queue_open(opening(3))
    async with Emulator(KEY, 5000, 0, 0).listening(tmp_path / "modem"):
        await until(lambda: len(backend.heard) >= 3)
    assert backend.heard[1:3] == [ModemRestarted(), CapacityChanged(capacity_bps=5000)]


async def test_malformed_frames_cost_only_their_own_connection(tmp_path, modem, backend, caplog):
    random = Random(0)
    for kind in [*Kind, 0x7F] * 4:
        channel = await Channel.connect(tmp_path / "modem", KEY)
        channel.send(Frame(Kind.LOGON, bytes.fromhex("0200000000420000")))
        channel.send(Frame(kind, random.randbytes(random.choice([0, 3, 16, 100]))))
        channel.send(Frame(Kind.COUNTERS, b"", 5))
        with suppress(ConnectionError):
            while (await channel.receive()).transaction != 5:
                pass
        channel.close()
    assert (await backend.queue_open(opening(3))).cause is Cause.SUCCESS
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"modem": "somewhere"}, "modem: cannot use"),
        ({"key_file": "/dev/null"}, "key_file: the key in /dev/null must have 16"),
        ({"grace": "soon"}, "grace: "),
    ],
)
def test_bad_options(tmp_path, options, error):
    with pytest.raises(ValueError, match=error):
        RemoteBackend.check(remote_settings(tmp_path, **options).options)
