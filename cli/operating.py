"""Letting go of the floor before the process is stopped."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager

from ..running import SUSPEND_SIGNALS, handling
from .radio import Radio

Around = Callable[[], AbstractAsyncContextManager[None]]


async def suspend(radio: Radio, around: Around, *, whole_job: bool = False) -> None:
    """Release, then stop inside `around` until the shell continues us.

    A key read in raw mode signals nobody, so for it we must stop the `whole_job` ourselves.
    """
    radio.keyed = False
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(radio.channel.session.release(discard=True), 0.6)
    async with around():
        os.kill(0 if whole_job else os.getpid(), signal.SIGSTOP)


def releasing_on_suspend(
    radio: Radio, around: Around = contextlib.nullcontext
) -> AbstractContextManager[None]:
    return handling(SUSPEND_SIGNALS, lambda: radio.spawn(suspend(radio, around)))
