"""The server's end of `poc admin`: a line of JSON comes in, and one goes out."""

import asyncio
import contextlib
import dataclasses
import json
import os
import sys
from collections.abc import AsyncIterator

import click

import pocclient

from ..control import socket_folder
from .answering import MAX_REQUEST, Answerer
from .log import logger
from .servers import Servers


@contextlib.asynccontextmanager
async def listening(servers: Servers) -> AsyncIterator[None]:
    """A server that cannot have the socket runs on without it."""

    async def answer(request: bytes) -> bytes:
        try:
            reply = await _obey(servers, json.loads(request))
        except click.ClickException as error:
            reply = {"error": error.message}
        except (pocclient.PocError, ValueError, RecursionError) as error:
            reply = {"error": str(error)}
        return f"{json.dumps(reply)}\n".encode()

    with contextlib.ExitStack() as cleanup:
        if sys.platform != "win32":
            answerer = cleanup.enter_context(contextlib.closing(Answerer(b"\n", answer)))
            try:
                path = socket_folder() / f"serve-{os.getpid()}.sock"
                server = await asyncio.start_unix_server(answerer, path, limit=MAX_REQUEST)
            except (click.ClickException, OSError) as error:
                logger.warning("`poc admin` cannot reach this server: %s", error)
            else:
                cleanup.callback(path.unlink, missing_ok=True)
                cleanup.callback(server.close)
        yield


async def _obey(servers: Servers, request: object) -> dict[str, object]:
    match request:
        case ["status"]:
            return dataclasses.asdict(servers.status()) | {"pid": os.getpid()}
        case ["kick", str(user)]:
            return {"message": servers.kick(user)}
        case ["revoke", str() | None as group]:
            return {"message": servers.revoke(group)}
        case ["reload"]:
            return {"message": await servers.reload()}
    return {"error": "The server does not know that command. Is it an older version?"}
