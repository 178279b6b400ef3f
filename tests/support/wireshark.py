"""Captures for tshark to read."""

import subprocess

from pocclient.capture.writer import CaptureWriter

from .programs import need

WARNINGS = "_ws.expert || _ws.malformed"


def tshark(path, *arguments):
    command = [need("tshark"), "-n", "-r", path, "-d", "udp.port==5004,rtp", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def write(path, datagrams, host="127.0.0.1"):
    with CaptureWriter(path, iter(range(1000)).__next__) as writer:
        for data in datagrams:
            writer.write(data, (host, 40000), (host, 5004))
    return path
