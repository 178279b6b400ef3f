"""Running a command's async part, and turning the way it ends into a message and a status."""

import asyncio
import contextlib
import logging
import os
import re
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import click

import pocclient

from .output import Output

T = TypeVar("T")

SUSPEND_SIGNALS = [signal.SIGTSTP] if hasattr(signal, "SIGTSTP") else []


class Failure(click.ClickException):
    """One line on standard error, and an exit status."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(pocclient.printable(message))
        self.exit_code = status  # type: ignore[misc]


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        try:
            yield
        except ExceptionGroup as group:
            error: Exception = group
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            raise error from None
    except pocclient.NetworkError as error:  # First: a server lost in mid-turn is revoked too.
        raise Failure(str(error)) from None
    except (pocclient.FloorDenied, pocclient.FloorRevoked) as error:
        raise Failure(str(error), 3) from None
    except pocclient.InvalidArgument as error:
        raise Failure(str(error), 2) from None
    except pocclient.PocError as error:
        raise Failure(str(error)) from None
    except BrokenPipeError:
        raise  # click ends quietly for `| head`.
    except OSError as error:
        # What is still buffered would fail again, and noisily, at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        raise Failure(f"Input or output failed: {error.strerror or error}.") from None


def run(
    main: Coroutine[Any, Any, T], *, log_level: int = logging.WARNING, also_on_suspend: bool = False
) -> T | None:
    """Run `main`. Ctrl-C, SIGTERM and a hang-up cancel it, and the result is then None."""
    # A copy, since standard error is shut for a moment whenever a sound device is looked for.
    log = Output(
        os.dup(2) if sys.stderr else os.open(os.devnull, os.O_WRONLY),
        lambda missed: f"({missed} lines were not read in time.)",
    )
    logging.basicConfig(format="%(message)s", level=logging.WARNING, stream=log)
    logging.getLogger("pocclient").setLevel(log_level)

    async def supervised() -> T | None:
        task = asyncio.create_task(main)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        with handling(stop_signals() + (SUSPEND_SIGNALS if also_on_suspend else []), stop):
            await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    with reporting_errors(), contextlib.closing(log):
        return asyncio.run(supervised())


def stop_signals() -> list[signal.Signals]:
    """Those that end a command. A hang-up that our parent ignores, as nohup does, is not one."""
    if sys.platform == "win32":
        return [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]
    ignored = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM] + ([] if ignored else [signal.SIGHUP])


@contextlib.contextmanager
def handling(signals: list[signal.Signals], handler: Callable[[], object]) -> Iterator[None]:
    """Call `handler` on the event loop for these signals."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as handlers:
        for number in signals:
            handlers.callback(signal.signal, number, signal.getsignal(number))
            if sys.platform == "win32":
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(handler))
            else:
                loop.add_signal_handler(number, handler)
                handlers.callback(loop.remove_signal_handler, number)
        yield


def notify_ready(state: str = "READY=1") -> None:
    """Tell systemd, if it started us with Type=notify, that we are up, or another `state`."""
    address = os.environ.get("NOTIFY_SOCKET")
    if sys.platform == "linux" and address:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.settimeout(1)
                manager.sendto(state.encode(), re.sub("^@", "\0", address))
        except OSError as error:
            note(f"Cannot tell the service manager how we are: {error.strerror or error}.")


def has_terminal() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def note(text: str) -> None:
    """A diagnostic. Nobody may be left to read it, as after a hang-up."""
    with contextlib.suppress(OSError):
        click.echo(pocclient.printable(text), err=True)
