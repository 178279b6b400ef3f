"""Running a command's async part, and turning the way it ends into a message and a status."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import click

import pocclient

from .output import Output

T = TypeVar("T")

STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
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
    log = Output(2, lambda missed: f"({missed} lines were not read in time.)")
    logging.basicConfig(format="%(message)s", level=logging.WARNING, stream=log)
    logging.getLogger("pocclient").setLevel(log_level)

    async def supervised() -> T | None:
        task = asyncio.create_task(main)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        with handling(STOP_SIGNALS + (SUSPEND_SIGNALS if also_on_suspend else []), stop):
            await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    with reporting_errors(), contextlib.closing(log):
        return asyncio.run(supervised())


@contextlib.contextmanager
def handling(signals: list[signal.Signals], handler: Callable[[], object]) -> Iterator[None]:
    """Call `handler` on the event loop for these signals, where the platform can."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as handlers:
        for number in signals:
            with contextlib.suppress(NotImplementedError):
                loop.add_signal_handler(number, handler)
                handlers.callback(loop.remove_signal_handler, number)
        yield


def note(text: str) -> None:
    """A diagnostic. Nobody may be left to read it, as after a hang-up."""
    with contextlib.suppress(OSError):
        click.echo(pocclient.printable(text), err=True)
