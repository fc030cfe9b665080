"""The file that carries LDP's state over a graceful restart.

Its first line is `lsrd-ldp-state VERSION SHA256`, and the rest is that digest's JSON: `Saved`, with
addresses and prefixes as the integers of wire/address.py. Version 1 is the only one.
"""

import asyncio
import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.ldp.restart import Saved

log = logging.getLogger("lsrd.ldp")

_NAME, _VERSION = b"lsrd-ldp-state", b"1"
_LARGEST_FILE = 1 << 30
_PERIOD = 0.25
_SECONDS_A_BINDING = 1e-5  # Larger tables are saved less often.


def encode(saved: Saved) -> bytes:
    body = msgspec.json.encode(saved)
    return b"%b %b %b\n%b" % (_NAME, _VERSION, hashlib.sha256(body).hexdigest().encode(), body)


def decode(data: bytes) -> Saved:
    """Raises ValueError with the cause."""
    head, _, body = data.partition(b"\n")
    name, version, digest = (*head.split(b" ", 2), b"", b"")[:3]
    if name == _NAME and version.isdigit() and version != _VERSION:
        raise ValueError(f"it is of version {version[:9].decode()}, which this lsrd does not know")
    if (name, version, digest) != (_NAME, _VERSION, hashlib.sha256(body).hexdigest().encode()):
        raise ValueError("it is damaged")
    try:
        saved = msgspec.json.decode(body, type=Saved)
    except (msgspec.DecodeError, RecursionError):
        raise ValueError("it is damaged") from None
    if not saved.is_sound():
        raise ValueError("it holds values that lsrd never writes")
    return saved


class StateFile:
    def __init__(self, router: Router, driver: Driver) -> None:
        config = router.config
        self._router = router
        self._driver = driver
        self._path = Path(
            config.ldp.graceful_restart.state_file or f"{config.control.socket}.state"
        )
        self._writing: asyncio.Future[None] | None = None

    @property
    def _wanted(self) -> bool:
        return self._router.config.ldp.graceful_restart.mode == "on"

    def load(self) -> Saved | None:
        if not self._wanted:
            return None
        try:
            with self._path.open("rb") as file:
                saved = decode(file.read(_LARGEST_FILE))
            if saved.router_id != self._router.ldp.local.lsr_id:
                raise ValueError("it is of another router_id")
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            log.warning("starting cold, as %s cannot be used: %s", self._path, cause)
            return None
        return saved

    def resume(self, saved: Saved | None, forwarding_preserved: bool) -> None:
        if saved and forwarding_preserved:
            log.info("restarting gracefully, with %d labels from %s", len(saved.fecs), self._path)
            with self._driver.turn():
                self._router.ldp.restarts.restore(saved, self._router.config.ldp)
        elif saved:
            log.warning("starting cold, as no eBPF engine has gone on switching")
        if self._wanted and not self._router.ldp.preserves_forwarding:
            log.warning(
                "graceful restart needs the ebpf engine; without it, lsrd only helps others"
            )

    async def keep_saving(self) -> None:
        ldp, saved_at, trouble = self._router.ldp, None, ""
        while True:
            await asyncio.sleep(
                _PERIOD + _SECONDS_A_BINDING * len(ldp.distribution.advertiser.local)
            )
            changes = (
                ldp.distribution.changes if self._wanted and ldp.preserves_forwarding else None
            )
            if changes == saved_at:
                continue
            try:
                await self._store(None if changes is None else ldp.save())
                saved_at, trouble = changes, ""
            except OSError as error:
                if trouble != (trouble := str(error.strerror)):
                    log.warning(
                        "cannot write %s, so a restart will be cold: %s", self._path, trouble
                    )

    async def remove(self) -> None:
        """Our neighbours have been told that we are stopping, so they keep nothing."""
        with suppress(OSError):
            if self._writing:
                await self._writing
                await self._store(None)

    async def _store(self, saved: Saved | None) -> None:
        self._writing = asyncio.ensure_future(asyncio.to_thread(self._write, saved))
        await asyncio.shield(self._writing)

    def _write(self, saved: Saved | None) -> None:
        if saved is None:
            self._path.unlink(missing_ok=True)
            return
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
            with open(os.open(draft, flags, 0o600), "wb") as file:
                file.write(encode(saved))
            draft.replace(self._path)
        except OSError:
            for path in (draft, self._path):  # An outdated file is worse than none.
                with suppress(OSError):
                    path.unlink()
            raise
