"""Letting go of the floor before the process is stopped."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager

from ..running import handling
from .radio import Radio

Around = Callable[[], AbstractAsyncContextManager[None]]


async def suspend(radio: Radio, around: Around = contextlib.nullcontext) -> None:
    """Release, then stop inside `around` until the shell continues us."""
    radio.keyed = False
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(radio.channel.session.release(discard=True), 0.6)
    async with around():
        os.kill(os.getpid(), signal.SIGSTOP)


def releasing_on_suspend(
    radio: Radio, around: Around = contextlib.nullcontext
) -> AbstractContextManager[None]:
    signals = [signal.SIGTSTP] if hasattr(signal, "SIGTSTP") else []
    return handling(signals, lambda: radio.spawn(suspend(radio, around)))
