"""poc decode"""

import contextlib
import io
import json
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import click

import pocclient
from pocclient import capture

from ..config import textfile
from ..running import Failure, note, reporting_errors

Entry = dict[str, Any]

# pcap and pcapng, then what they may be packed with: gzip, bzip2, xz, zstd and lz4.
_CAPTURE_MAGIC = re.compile(
    rb"\xa1\xb2..|..\xb2\xa1|\x0a\x0d\x0d\x0a|\x1f\x8b|BZh|\xfd7zX|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18",
    re.DOTALL,
)
_PLACE = ("time", "source", "destination")


@click.command()
@click.argument("what", nargs=-1, required=True, metavar="HEX|CAPTURE", type=click.Path())
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object for each packet.")
def decode(what: tuple[str, ...], as_json: bool) -> None:
    """Explain packets given as hex, or in a pcap, pcapng or hex file (- for standard input)."""
    logging.basicConfig(format="%(message)s")
    with reporting_errors(), _open(what) as file:
        is_capture = _CAPTURE_MAGIC.match(file.read(4))
        file.seek(0)
        entries = _from_capture(file) if is_capture else _from_hex(file, what[0])
        for line in map(json.dumps, entries) if as_json else _timeline(entries):
            click.echo(pocclient.printable(line))


@contextlib.contextmanager
def _open(what: tuple[str, ...]) -> Iterator[BinaryIO]:
    name = what[0]
    if len(what) > 1 and os.path.isfile(name):
        raise Failure("Give one file at a time.", 2)
    if len(what) > 1 or (name != "-" and not os.path.exists(name)):
        yield io.BytesIO(" ".join(what).encode(errors="replace"))
        return
    with contextlib.ExitStack() as files:
        try:
            file: Any = sys.stdin.buffer if name == "-" else files.enter_context(open(name, "rb"))
        except OSError as error:
            raise Failure(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        if not file.seekable():
            pipe, file = file, files.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        yield file


def _from_hex(file: BinaryIO, label: str) -> list[Entry]:
    complaint = f"{label[:60]!r} is neither hex nor an existing pcap or pcapng file."
    try:
        text = textfile.decode(file.read(textfile.MAX_BYTES + 1), label)
    except Failure:
        raise Failure(complaint) from None
    lines = [re.sub(r"0x|\\x|[\s:,;-]", "", line) for line in text.lower().split("\n")]
    if not re.fullmatch("[0-9a-f]+", digits := "".join(lines)):
        raise Failure(f"{complaint} Check the path, or the digits.")
    if len(digits) % 2:
        raise Failure(f"The hex has an odd number of digits ({len(digits)}). One is missing.")
    # A datagram on each line, or else one datagram that is wrapped.
    with contextlib.suppress(ValueError):
        return [entry for line in lines if line for entry in capture.explain(bytes.fromhex(line))]
    try:
        return capture.explain(bytes.fromhex(digits))
    except pocclient.ParseError as error:
        raise Failure(f"This is not a whole RTP or RTCP packet: {error}.") from None


def _from_capture(file: BinaryIO) -> Iterator[Entry]:
    shown = skipped = 0
    for entry in capture.explain_file(file):
        if entry["type"] == "other":
            skipped += 1
        else:
            shown += 1
            yield entry
    if skipped or not shown:
        note(f"{shown} packets explained; {skipped} were not RTP, RTCP or SIP.")


def _timeline(entries: Iterable[Entry]) -> Iterator[str]:
    """A line for each message, and one for each unbroken run of audio."""
    origin = None
    runs: dict[object, Entry] = {}

    def line(entry: Entry) -> str:
        items = (f"{k}={_show(k, v)}" for k, v in entry.items() if k not in (*_PLACE, "type"))
        text = f"{entry['type'].replace('_', ' ').upper():<9} {' '.join(items)}".rstrip()
        if "time" not in entry:
            return text
        return f"{entry['time'] - origin:9.3f}  {entry['source']} > {entry['destination']}  {text}"

    try:
        for entry in entries:
            origin = entry.get("time") if origin is None else origin
            if entry["type"] != "rtp" or "time" not in entry or len(runs) > 1000:
                yield from map(line, runs.values())
                runs.clear()
                yield line(entry)
                continue
            stream = {k: entry[k] for k in (*_PLACE, "type", "ssrc", "payload_type", "codec")}
            key = tuple(stream.values())[1:]
            run = runs.setdefault(key, stream | {"packets": 0, "first": entry["sequence"]})
            run |= {"packets": run["packets"] + 1, "last": entry["sequence"]}
    except pocclient.ParseError:
        yield from map(line, runs.values())
        raise
    yield from map(line, runs.values())


def _show(key: str, value: object) -> str:
    if isinstance(value, int) and key in ("ssrc", "talker_ssrc", "designated", "sources"):
        return f"0x{value:08x}"
    if isinstance(value, list):
        return f"[{', '.join(_show(key, item) for item in value)}]"
    if isinstance(value, dict):
        return f"({' '.join(f'{k}={_show(k, v)}' for k, v in value.items())})"
    return json.dumps(value, ensure_ascii=False)
