"""What tools/fuzz.py runs. Each module has its targets, and `seeds(target)` to start them from."""

SEPARATOR = b"||"
"""Between the datagrams or documents of one input."""

TARGETS = {
    **dict.fromkeys(("client", "server", "phone", "payload", "sdp"), "media"),
    **dict.fromkeys(("sip", "xml", "sip_server", "sip_client"), "signalling"),
    **dict.fromkeys(("capture", "audio_file", "invitation"), "files"),
    "page": "web",
}
