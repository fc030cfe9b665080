"""Just enough HTTP to be scraped: one GET on each connection, on the daemon's own loop."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from lsrd.linux.errors import explained

_PATIENCE = 30.0
_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer:
    def __init__(self, render: Callable[[], Awaitable[bytes]]) -> None:
        self._render = render
        self._one_at_a_time = asyncio.Lock()
        self._server: asyncio.Server | None = None
        self._endpoint: tuple[str, int] | None = None

    async def move_to(self, endpoint: tuple[str, int] | None) -> None:
        """Listen there, or nowhere. On failure, go on listening where we were."""
        if endpoint == self._endpoint:
            return
        previous = self._endpoint
        self.close()  # First, as the new address may overlap the old.
        try:
            await self._listen(endpoint)
        except Exception:
            await self._listen(previous)
            raise

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._server = self._endpoint = None

    async def _listen(self, endpoint: tuple[str, int] | None) -> None:
        if endpoint:
            remedy = 'change metrics.listen, or set it to "off"'
            action = f"serve metrics on {endpoint[0]} port {endpoint[1]}"
            with explained(action, denied=remedy, in_use=remedy):
                self._server = await asyncio.start_server(self._serve, *endpoint)
            self._endpoint = endpoint

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_PATIENCE):
                method, target, *_ = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)
                status, body = await self._respond(method, target.partition(b"?")[0])
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_TEXT}\r\n"
                    f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
                )
                if not writer.is_closing():
                    writer.write(head.encode() + (b"" if method == b"HEAD" else body))
                    await writer.drain()
        except (OSError, ValueError, EOFError, asyncio.LimitOverrunError):
            writer.transport.abort()
        finally:
            writer.close()

    async def _respond(self, method: bytes, path: bytes) -> tuple[HTTPStatus, bytes]:
        if method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b"Only GET is served.\n"
        if path != b"/metrics":
            return HTTPStatus.NOT_FOUND, b"The metrics are at /metrics.\n"
        async with self._one_at_a_time:
            return HTTPStatus.OK, await self._render()
