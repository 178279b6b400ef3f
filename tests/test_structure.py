"""The public names, and which part may import which."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import pocclient
from pocclient.connecting import ConnectOptions

ROOT = Path(__file__).parent.parent

# Released names are permanent: add to these lists, and never take from them.
PUBLIC = {
    "pocclient": """Audio AudioError AuthenticationError Burst Call CallRejected ConnectOptions
        DenyReason Floor FloorDenied FloorError FloorRevoked FloorTimeout InvalidArgument
        NegotiationError        NetworkError NotConnected ParseError PocError Priority 
        RevokeReason Scanner ServerLost Session        SessionType State Stats Talker Timers
        connect events printable sdp server sync tbcp""",
    "pocclient.capture": "Datagram explain read",
    "pocclient.devices": "Device Microphone Speaker devices",
    "pocclient.events": """Alerted CancelCause Cancelled Closed Connected Denied Disconnected Event
        Granted Idle IncomingCall Joined MemberJoined MemberLeft OfferEnded Offered Overflow Queued
        Reconnecting Released Requested Revoked Taken TimeAlmostUp""",
    "pocclient.sdp": "Endpoint endpoint",
    "pocclient.server": "Leg Policy Rights Server serve",
    "pocclient.sip": "Directory Group Server User serve",
    "pocclient.sync": "Burst Floor Session connect",
    "pocclient.tbcp": """Ack AckReason Connect Deny DenyReason Disconnect Granted Idle Message
        Priority QueueStatus QueueStatusRequest Release Request RequestFor Revoke RevokeReason
        SessionType Subtype Taken UNLIMITED WITHHELD decode encode""",
    "pocclient.testing": "Network ScriptedPeer",
}
MEMBERS = {
    pocclient.Session: """accept bursts call dial encrypted events feed hang_up me members press
        refuse release request_for retry_after say state stats talk talker time_left track""",
    pocclient.Burst: "audio codec loss packets save talker",
    pocclient.Floor: "sent write",
    pocclient.Audio: "duration from_bytes from_file join rate resample samples save stream",
}
OPTIONS = """answer ca codec control_port dispatch_capable do_not_disturb ignore_sequence invite
    name password pcap priority private proxy ptime register repair standby tail
    talk_limit timers user"""

# Each layer may import from those before it.
LAYERS = [
    "reasons",
    "errors",
    "tbcp threads",
    "model",
    "events",
    "floor rtp audio",
    "net capture",
    "session server devices",
    "sdp scanner testing",
    "sip",
    "connecting",
    "sync",
    "radio",
    "web",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
PURE = "tbcp/* floor/* rtp/* session/core.py session/membership.py session/receiver.py"
PURE += " session/transmitter.py server/core.py server/arbiter.py server/line.py server/relay.py"


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_of(path):
    return set(imports(path, ".".join(path.parent.relative_to(ROOT).parts)))


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names(module):
    assert sorted(importlib.import_module(module).__all__) == PUBLIC[module].split()


def test_public_members_and_options():
    for kind, names in MEMBERS.items():
        assert [n for n, _ in inspect.getmembers(kind) if not n.startswith("_")] == names.split()
    assert sorted(ConnectOptions.__annotations__) == OPTIONS.split()
    assert (ROOT / "pocclient" / "py.typed").exists()


def test_imports_point_one_way():
    for path in set((ROOT / "pocclient").rglob("*.py")) - {ROOT / "pocclient" / "__init__.py"}:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for name in imports_of(path):
            used = name.split(".")[1] if name.startswith("pocclient.") else own
            lowest = LEVELS[used] == LEVELS[own] == 0
            assert used == own or LEVELS[used] < LEVELS[own] or lowest, f"{path} imports {name}"


def test_the_cores_have_no_socket_clock_or_thread():
    paths = [path for pattern in PURE.split() for path in (ROOT / "pocclient").glob(pattern)]
    for path in (path for path in paths if path.suffix == ".py"):
        used = {name.split(".")[0] for name in imports_of(path)}
        assert not used & {"asyncio", "socket", "threading", "time"}, path


def test_the_command_and_examples_use_only_public_names():
    allowed = {f"{module}.{name}" for module in PUBLIC for name in PUBLIC[module].split()}
    for path in (*(ROOT / "cli").rglob("*.py"), *(ROOT / "examples").glob("*.py")):
        used = {name for name in imports_of(path) if name.split(".")[0] == "pocclient"}
        assert used <= allowed | PUBLIC.keys(), path


def test_a_bot_loads_neither_sip_nor_portaudio():
    check = "import pocclient, sys; print({'sipmessage', 'sounddevice', 'dpkt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
