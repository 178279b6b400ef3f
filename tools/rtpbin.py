"""One end of an Opus stream with GStreamer's own retransmission, on loopback.

gst-launch cannot give rtpbin its helpers, so this runs on the system's Python, with python3-gi:

    /usr/bin/python3 tools/rtpbin.py send|receive RTP_IN RTCP_IN RTP_OUT RTCP_OUT [LATENCY_MS]

`send` passes on the RTP that reaches RTP_IN, and answers NACKs. `receive` asks for what is missing,
passes the mended RTP on, and plays it to standard output (16-bit mono, 48 kHz). Both say "ready" on
standard error.
"""

import sys
from typing import Any

import gi  # type: ignore[import-not-found]

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst  # type: ignore[import-not-found]  # noqa: E402

OPUS, RTX = 111, 112
CAPS = f"application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload={OPUS}"
RTX_CAPS = f"application/x-rtp,media=audio,encoding-name=RTX,clock-rate=48000,payload={RTX}"
RTCP_BANDWIDTH = 64_000.0
"""Far above RTCP's usual share, so that no NACK has to wait for its turn."""


def helper(element: str) -> Any:
    made = Gst.ElementFactory.make(element)
    types = Gst.Structure.new_from_string(f"application/x-rtp-pt-map,{OPUS}=(uint){RTX}")
    made.set_property("payload-type-map", types)
    wrapper = Gst.Bin.new()
    wrapper.add(made)
    for pad in ("src", "sink"):
        wrapper.add_pad(Gst.GhostPad.new(f"{pad}_0", made.get_static_pad(pad)))
    return wrapper


def main(role: str, rtp_in: str, rtcp_in: str, rtp_out: str, rtcp_out: str, ms: str = "0") -> None:
    Gst.init(None)
    pipeline, rtpbin = Gst.Pipeline.new(), Gst.ElementFactory.make("rtpbin")
    pipeline.add(rtpbin)
    settings = {"rtp-profile": "avpf", "latency": ms, "do-retransmission": "1", "do-lost": "1"}
    for name, value in settings.items():
        Gst.util_set_object_arg(rtpbin, name, value)
    rtpbin.connect("request-aux-sender", lambda *_: helper("rtprtxsend"))
    rtpbin.connect("request-aux-receiver", lambda *_: helper("rtprtxreceive"))
    caps = {OPUS: Gst.Caps.from_string(CAPS), RTX: Gst.Caps.from_string(RTX_CAPS)}
    rtpbin.connect("request-pt-map", lambda _, session, number: caps.get(number))

    def part(description: str) -> Any:
        made = Gst.parse_bin_from_description(description, True)
        pipeline.add(made)
        made.sync_state_with_parent()
        return made

    source, sink = "udpsrc address=127.0.0.1 port=", "udpsink host=127.0.0.1 sync=0 async=0 port="
    entry = "send_rtp_sink_0" if role == "send" else "recv_rtp_sink_0"
    part(f'{source}{rtp_in} caps="{CAPS}"').link_pads("src", rtpbin, entry)
    part(f"{source}{rtcp_in} caps=application/x-rtcp").link_pads("src", rtpbin, "recv_rtcp_sink_0")
    rtpbin.link_pads("send_rtcp_src_0", part(sink + rtcp_out), "sink")
    if role == "send":
        rtpbin.link_pads("send_rtp_src_0", part(sink + rtp_out), "sink")
    else:
        player = (
            f"tee name=t ! queue ! {sink}{rtp_out} t. ! queue ! rtpopusdepay ! opusdec plc=1 "
            "! audio/x-raw,channels=1,rate=48000 ! fdsink sync=1 processing-deadline=0"
        )
        rtpbin.connect("pad-added", lambda _, pad: pad.link(part(player).get_static_pad("sink")))
    session = rtpbin.emit("get-session", 0)
    session.set_property("rtcp-fraction", RTCP_BANDWIDTH)
    session.set_property("rtcp-min-interval", 100 * Gst.MSECOND)
    # The jitter buffer appears with the first packet, and the player must then allow for it.
    pipeline.get_bus().add_signal_watch()
    pipeline.get_bus().connect("message::latency", lambda *_: pipeline.recalculate_latency())
    pipeline.set_state(Gst.State.PLAYING)
    print("ready", file=sys.stderr, flush=True)
    GLib.MainLoop().run()


if __name__ == "__main__":
    main(*sys.argv[1:])
