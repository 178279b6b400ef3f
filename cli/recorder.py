"""The library's recorder, as the radio and the commands still call it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pocclient import Audio, AudioError, Burst
from pocclient.radio import recorder

from .running import Failure


class Recorder:
    def __init__(self, folder: Path, on_error: Callable[[str], None]) -> None:
        try:
            self._recorder = recorder.Recorder(folder, on_error=on_error)
        except AudioError as error:
            raise Failure(str(error)) from None

    async def record(self, burst: Burst, channel: str) -> dict[str, Any] | None:
        recording = await self._recorder.record(burst, channel)
        return recording.to_json() if recording.file else None


def describe(burst: Burst, audio: Audio, channel: str) -> dict[str, Any]:
    return recorder.Recording._so_far(burst, channel, audio.duration).to_json()
