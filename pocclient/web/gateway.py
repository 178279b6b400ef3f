"""The HTTP side: the page's files, and the socket that each page opens."""

import asyncio
import contextlib
import logging
import os
import re
from collections.abc import AsyncIterator
from importlib import resources
from typing import Unpack

from aiohttp import web
from aiohttp.http import HttpProcessingError
from yarl import URL

from .. import ConnectOptions, InvalidArgument, NetworkError, Talker
from ..radio import VoiceProcessor
from . import guards, messages
from .link import Link
from .lobby import Lobby

TALK_LIMIT = 120.0
SPARE_CONNECTIONS = 256
"""Beyond one for each visitor."""
FETCH_WITHIN = 30.0
"""The life of a connection that is no page's socket."""
PING_EVERY = 5.0

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would log a traceback for each malformed request that a port scanner sends."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


logger = logging.getLogger(__name__)
logger.addFilter(_is_our_fault)


class Gateway:
    """A running gateway. Made by `serve()`."""

    def __init__(self, url: str, lobby: Lobby) -> None:
        self._url, self._lobby = url, lobby

    @property
    def url(self) -> str:
        """Where a browser finds the page."""
        return self._url

    @property
    def visitors(self) -> list[Talker]:
        return [visitor.session.me for visitor in self._lobby.visitors.values()]


@contextlib.asynccontextmanager
async def serve(
    target: str,
    *,
    host: str = "127.0.0.1",
    port: int = 8080,
    cert: guards.File | None = None,
    key: guards.File | None = None,
    public_url: str | None = None,
    stun: str | None = None,
    max_visitors: int = 30,
    title: str | None = None,
    agc: bool = True,
    denoise: bool = False,
    **options: Unpack[ConnectOptions],
) -> AsyncIterator[Gateway]:
    """Serve the page for the block. Each visitor is `connect(target, **options)` as themselves.

    Off loopback it needs `cert` and `key`, or the `public_url` of a proxy that does TLS for it.
    """
    if not 0 <= port <= 65535 or max_visitors < 1:
        raise InvalidArgument("The port must be from 0 to 65535, and max_visitors at least 1.")
    options.setdefault("talk_limit", TALK_LIMIT)
    site = guards.Site.of(host, cert, key, public_url)
    lobby = Lobby(target, options, max_visitors, lambda: VoiceProcessor(agc=agc, denoise=denoise))
    front = _Front(site, lobby, title or _title_of(target), _stun_url(stun) if stun else None)
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: front.accept(max_visitors + SPARE_CONNECTIONS), host, port, ssl=site.tls
        )
    except (OSError, UnicodeError) as error:
        raise NetworkError(
            f"Cannot listen on {host}, port {port}: {_cause(error)}. Choose another."
        ) from None
    try:
        yield Gateway(_url(site, host, listener.sockets[0].getsockname()[1]), lobby)
    finally:
        listener.close()
        await lobby.close()
        await front.close()


class _Front:
    def __init__(self, site: guards.Site, lobby: Lobby, title: str, stun: str | None) -> None:
        self._site, self._lobby, self._title, self._stun = site, lobby, title, stun
        self._files = {
            f"/{file.name}": file.read_bytes()
            for file in (resources.files(__package__) / "page").iterdir()
        }
        self._server = web.Server(self._answer, access_log=None, logger=logger)
        self._pages: set[object] = set()

    def accept(self, most: int) -> asyncio.Protocol:
        def close_unless_a_page() -> None:
            if connection not in self._pages:
                connection.force_close()

        connection = self._server()
        crowded = len(self._server.connections) >= most
        asyncio.get_running_loop().call_later(0.1 if crowded else FETCH_WITHIN, close_unless_a_page)
        return connection

    async def close(self) -> None:
        self._server.pre_shutdown()
        await self._server.shutdown(1)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if not self._site.is_our_host(host):
            return _refusal(403, "This gateway does not go by that name. See --public-url.")
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "There is only a page to get here.")
        if request.path == "/socket":
            if not self._site.is_our_origin(request.headers.get("Origin", ""), host):
                return _refusal(403, "Only this gateway's own page may use it.")
            return await self._talk_to_page(request)
        path = "/index.html" if request.path == "/" else request.path
        if path not in self._files:
            return _refusal(404, "There is no such page.")
        kind = _TYPES.get(path.rpartition(".")[2])
        return web.Response(
            body=self._files[path], content_type=kind, charset="utf-8", headers=guards.HEADERS
        )

    async def _talk_to_page(self, request: web.BaseRequest) -> web.StreamResponse:
        socket = web.WebSocketResponse(
            timeout=1,
            autoclose=False,
            heartbeat=PING_EVERY,
            max_msg_size=messages.MAX_BYTES,
            compress=False,
        )
        if not socket.can_prepare(request):
            return _refusal(400, "This address is for the page's WebSocket.")
        forwarded_for = ",".join(request.headers.getall("X-Forwarded-For", ()))
        address = self._site.visitor_address(request.remote or "", forwarded_for)
        self._pages.add(request.protocol)
        try:
            await socket.prepare(request)
            await Link(socket, self._title, self._stun).run(self._lobby, address)
            await socket.close()
        finally:
            self._pages.discard(request.protocol)
        return socket


def _refusal(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=text, headers=guards.HEADERS)


def _title_of(target: str) -> str:
    group = re.match(r"sips?:([^@:]+)@", target.strip(), re.IGNORECASE)
    return group[1] if group else "Push to talk"


def _stun_url(text: str) -> str:
    server = re.fullmatch(r"(?:stun:)?([A-Za-z0-9.-]+)(?::(\d{1,5}))?", text)
    if server is None or not 0 < int(server[2] or 3478) <= 65535:
        raise InvalidArgument(f"{text!r} is no STUN server. Write HOST or HOST:PORT.")
    return f"stun:{server[1]}:{server[2] or 3478}"


def _url(site: guards.Site, host: str, port: int) -> str:
    if site.public:
        return str(site.public.with_path(site.public.path.rstrip("/") + "/"))
    if host in ("", "0.0.0.0", "::"):
        host = next((name for name in site.names if "*" not in name), "localhost")
    return str(URL.build(scheme=site.scheme, host=host, port=port, path="/"))


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return "there is no such host"
