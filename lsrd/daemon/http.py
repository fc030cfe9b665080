"""Just enough HTTP to be scraped and probed: one GET a connection, on the daemon's own loop."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from lsrd.linux.errors import explained

_PATIENCE = 30.0
_MOST_CLIENTS = 64
_LONGEST_REQUEST = 16 << 10
_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class HttpServer:
    def __init__(
        self,
        render: Callable[[], Awaitable[bytes]],
        unready: Callable[[], str | None],
        refused: Callable[[str, str, str], None],
    ) -> None:
        self._render = render
        self._unready = unready
        self._refused = refused
        self._clients: dict[asyncio.StreamWriter, None] = {}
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
                self._server = await asyncio.start_server(
                    self._serve, *endpoint, limit=_LONGEST_REQUEST
                )
            self._endpoint = endpoint

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = None
        if len(self._clients) > _MOST_CLIENTS:  # The oldest goes, so idle ones lock nobody out.
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.transport.abort()
            self._refused("http", "limit_connections", f"more than {_MOST_CLIENTS} are open")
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
        except asyncio.LimitOverrunError:
            self._refused("http", "limit_request_size", f"over {_LONGEST_REQUEST} octets")
            if not writer.is_closing():
                writer.write(b"HTTP/1.1 431 Request Too Large\r\nContent-Length: 0\r\n\r\n")
        except (OSError, ValueError, EOFError):
            writer.transport.abort()
        finally:
            self._clients.pop(writer, None)
            writer.close()

    async def _respond(self, method: bytes, path: bytes) -> tuple[HTTPStatus, bytes]:
        if method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b"Only GET is served.\n"
        if path == b"/healthz":
            return HTTPStatus.OK, b"ok\n"
        if path == b"/readyz":
            why = self._unready()
            status = HTTPStatus.SERVICE_UNAVAILABLE if why else HTTPStatus.OK
            return status, f"{why or 'ready'}\n".encode()
        if path != b"/metrics":
            return HTTPStatus.NOT_FOUND, b"There are /metrics, /healthz and /readyz.\n"
        async with self._one_at_a_time:
            return HTTPStatus.OK, await self._render()
