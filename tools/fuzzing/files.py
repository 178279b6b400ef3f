"""Files that people give us: captures, sound and invitations."""

import contextlib
import gzip
import importlib
import io
import itertools
import json
import struct
import tempfile
from pathlib import Path

from pocclient import Audio, AudioError, ParseError
from pocclient.capture import explain_file
from pocclient.capture.writer import CaptureWriter

from . import media, signalling

# By name, since mypy knows the command only by its folder.
invitations = importlib.import_module("pocclient_cli.team.invitation")


def capture(data: bytes) -> None:
    with contextlib.suppress(ParseError):
        for entry in explain_file(io.BytesIO(data)):
            json.dumps(entry)


def audio_file(data: bytes) -> None:
    with contextlib.suppress(AudioError):
        Audio.from_file(io.BytesIO(data))


def invitation(data: bytes) -> None:
    try:
        found = invitations.find(data.decode(errors="replace"))
    except invitations.Failure:
        return
    assert invitations.find(str(found)) == found


def _captures() -> list[bytes]:
    payloads = [signalling.seeds("sip")[0], *media.datagrams()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "capture")
        with CaptureWriter(path, itertools.count().__next__) as writer:
            for payload, host in zip(payloads, itertools.cycle(["::1", "127.0.0.1"])):
                writer.write(payload, (host, 4000), (host, 4002))
        classic = path.read_bytes()

    def block(kind: int, body: bytes) -> bytes:
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    def in_udp(payload: bytes, port: int) -> bytes:
        ip = struct.pack("!BxH5xB2xII", 0x45, 28 + len(payload), 17, 1, 2)
        return ip + struct.pack("!HHH2x", port, port, 8 + len(payload)) + payload

    inner = in_udp(payloads[2], 4000)
    tunnelled = in_udp(struct.pack("!BBH4x", 0x30, 0xFF, len(inner)) + inner, 2152)
    frames = {101: tunnelled, 9: b"\xff\3\0\x21" + inner, 1: bytes(12) + b"\x08\0" + inner}
    newer = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    for index, (link, frame) in enumerate(frames.items()):
        newer += block(1, struct.pack("<H6xHHB7x", link, 9, 1, 6))
        newer += block(6, struct.pack("<I8xII", index, len(frame), len(frame)) + frame)
    return [classic, newer, gzip.compress(newer)]


def seeds(target: str) -> list[bytes]:
    if target == "capture":
        return _captures()
    if target == "invitation":
        line = invitations.Invitation("ann", "pä ss", "[::1]:5061", ("ops", "b"), "ab" * 32)
        return [f"> Hello,\n> {line}.".encode(), b"poc://a@b:1/c/ca"]
    saved = [b"#!AMR\n" + (b"\x04" + bytes(12) + b"\x7c") * 3, b"#!AMR-WB\n\x04" + bytes(17)]
    for format in ("wav", "flac", "ogg"):
        Audio([0.1, -0.1] * 200, 8000).save(file := io.BytesIO(), format=format)
        saved.append(file.getvalue())
    return saved
