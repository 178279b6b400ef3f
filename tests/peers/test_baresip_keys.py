"""baresip, a plain phone, talks in a group with its `*` and `#` keys."""

import asyncio
import contextlib
import json
import signal

import numpy as np
import pytest
from scipy.signal import correlate

import pocclient
from pocclient import Audio, sip
from pocclient.audio import tones
from tests.support.programs import free_port, need, running, wait_for
from tests.support.sound import SHORT, intelligibility, silence

pytestmark = [pytest.mark.loopback, pytest.mark.field]


@contextlib.asynccontextmanager
async def baresip(folder, server, account, codec):
    """Yield a way to give it commands. It says SHORT over and over, and records what it hears."""
    program, port = need("baresip", "baresip-core"), free_port()
    rate = 48000 if codec == "opus" else 8000
    Audio.join([SHORT] * 60).resample(rate).save(folder / "mic.wav")
    (folder / "accounts").write_text(f"<sip:bob@{server}>;regint=0{account}\n")
    settings = [
        "module_path /usr/lib/baresip/modules",
        *(f"module {name}.so" for name in (codec, "srtp", "aufile", "sndfile", "aubridge")),
        *(f"module_app {name}.so" for name in ("account", "menu", "ctrl_tcp")),
        f"sip_listen 127.0.0.1:{free_port()}\nnet_interface 127.0.0.1",
        f"dns_server 127.0.0.1:{free_port()}\nctrl_tcp_listen 127.0.0.1:{port}",
        f"audio_source aufile,{folder}/mic.wav\nsnd_path {folder}",
        "audio_player aubridge,nowhere\naudio_alert aubridge,nowhere",
        "opus_stereo no\nopus_sprop_stereo no\njitter_buffer_delay 0-20\n",
    ]
    (folder / "config").write_text("\n".join(settings))
    command = ("stdbuf", "-o0", program, "-4", "-f", folder, "-e", f"/dial sip:ops@{server}")
    with open(folder / "log", "w") as log, running(*command, stdout=log, stderr=log) as process:
        read_log = (folder / "log").read_text
        await asyncio.to_thread(wait_for, lambda: "established" in read_log(), read_log)
        _, writer = await asyncio.open_connection("127.0.0.1", port)

        def order(name, parameters=""):
            text = json.dumps({"command": name, "params": parameters})
            writer.write(f"{len(text)}:{text},".encode())

        with contextlib.closing(writer):
            yield order
        process.send_signal(signal.SIGINT)
        await asyncio.to_thread(process.wait, 20)


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


def likeness(recording, name):
    """How well the tone `name` matches its best place in `recording`, from 0 to 1."""
    wanted = tones.tone(name, recording.rate).samples.astype(float)
    heard = recording.samples.astype(float)
    energy = correlate(heard**2, np.ones(len(wanted)), "valid")
    return (correlate(heard, wanted, "valid") / np.sqrt((energy + 1e6) * (wanted @ wanted))).max()


@pytest.mark.parametrize(("account", "codec"), [("", "g711"), (";mediaenc=srtp-mand", "opus")])
async def test_baresip_talks_is_refused_and_is_unkeyed_by_hold(tmp_path, account, codec):
    async with (
        sip.serve(port=0) as server,
        pocclient.connect(f"sip:ops@{server.address}", user="ann") as ann,
        baresip(tmp_path, server.address, account, codec) as order,
    ):
        await ann.say(Audio.join([SHORT, silence(0.3)]))
        assert ann.stats.packets_received == 0
        order("sndcode", "*")
        burst = await anext(ann.bursts())
        await until(lambda: ann.stats.packets_received > 2.2 * SHORT.duration * 50)
        order("sndcode", "#")
        assert intelligibility(SHORT, await burst.audio()) > 0.9
        assert burst.talker.uri.startswith("sip:bob@") and burst.loss == 0

        async with ann.talk() as floor:
            order("sndcode", "*")
            await floor.write(silence(2))

        order("sndcode", "*")
        await until(lambda: ann.talker)
        order("hold")
        await until(lambda: not ann.talker)
    (path,) = tmp_path.glob("*dec.wav")
    recording = Audio.from_file(path)
    assert intelligibility(SHORT, recording) > 0.9
    found = [name for name in ("go-ahead", "denied", "revoked") if likeness(recording, name) > 0.8]
    assert found == ["go-ahead", "denied"]
