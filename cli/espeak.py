"""Text as speech, by eSpeak NG."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from typing import BinaryIO, cast

import pocclient

from .running import Failure


@contextlib.contextmanager
def speaking(text: str) -> Iterator[BinaryIO]:
    """Yield a pipe that gives `text` as a WAV."""
    program = shutil.which("espeak-ng") or shutil.which("espeak")
    if program is None:
        raise Failure("--text needs eSpeak NG. Install the package espeak-ng, or give a file.")
    # eSpeak takes control characters for commands, and [[ for the start of phonemes.
    words = re.sub(r"\[(?=\[)", "[ ", re.sub(r"[\x00-\x09\x0b-\x1f]", " ", text))
    if not words.strip():
        raise Failure("The text is empty. Give something to say.", 2)
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as complaints:
        given.write(words.encode(errors="replace") + b"\n")
        given.seek(0)
        command = [program, "--stdout", "--stdin", "-b", "1"]
        with subprocess.Popen(
            command, bufsize=0, stdin=given, stdout=subprocess.PIPE, stderr=complaints
        ) as process:
            try:
                yield cast(BinaryIO, process.stdout)
            except Failure as failure:
                if isinstance(failure.__context__, pocclient.AudioError) and _has_failed(process):
                    complaints.seek(0)
                    cause = complaints.read(300).decode(errors="replace").strip()
                    raise Failure(f"eSpeak NG failed: {cause or 'it did not say why'}") from None
                raise
            finally:
                process.kill()


def _has_failed(process: "subprocess.Popen[bytes]") -> bool:
    try:
        return process.wait(1) != 0
    except subprocess.TimeoutExpired:
        return False
