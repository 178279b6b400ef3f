"""The public names, and which part may import which."""

import ast
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import pocclient

ROOT = Path(__file__).parent.parent

# Released names are permanent: add to these lists, and never take from them.
PUBLIC = {
    "pocclient": """Audio AudioError AuthenticationError Burst Call CallRejected ConnectOptions
        DenyReason Floor FloorDenied FloorError FloorRevoked FloorTimeout InvalidArgument
        NegotiationError NetworkError NotConnected ParseError PocError Priority RawFormat
        RevokeReason Scanner ServerLost Session SessionType State Stats Talker Timers connect
        events printable sdp server sync tbcp""",
    "pocclient.capture": "Datagram explain explain_file read",
    "pocclient.devices": "Device Microphone Speaker devices",
    "pocclient.events": """Alerted CancelCause Cancelled Closed Connected Denied Disconnected Event
        Granted Idle IncomingCall Joined MemberJoined MemberLeft OfferEnded Offered Overflow Queued
        Reconnecting Released Requested Revoked Taken TimeAlmostUp""",
    "pocclient.radio": """BurstStatus Channel ChannelOptions ChannelStatus DeviceChanged Failed
        Heard Pending Radio RadioOptions Reader Recorder Recording Status VoiceProcessor""",
    "pocclient.sdp": "Endpoint endpoint",
    "pocclient.server": """GroupStatus JournalEntry Leg MemberStatus Policy Rights Server Status
        serve""",
    "pocclient.sip": "Directory Group Server User serve",
    "pocclient.sync": "Burst Floor Session connect",
    "pocclient.tbcp": """Ack AckReason Connect Deny DenyReason Disconnect Granted Idle Message
        Priority QueueStatus QueueStatusRequest Release Request RequestFor Revoke RevokeReason
        SessionType Subtype Taken UNLIMITED WITHHELD decode encode""",
    "pocclient.testing": "Host Network ScriptedPeer",
    "pocclient.web": "Gateway serve",
}
MEMBERS = {
    pocclient.Session: """accept alert answer bursts call close dial do_not_disturb encrypted
        events feed hang_up me members press refuse release request_for retry_after say state stats
        talk talker time_left track wait_connected""",
    pocclient.Burst: "audio behind codec duration ended late loss packets repaired save talker",
    pocclient.Floor: "sent write",
    pocclient.Audio: "duration from_bytes from_file join rate resample samples save stream",
}
OPTIONS = """answer ca codec control_port dispatch_capable do_not_disturb fingerprint
    ignore_sequence invite name password pcap priority private proxy ptime register repair standby
    tail talk_limit timers user wait"""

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
SIP_USES = {"stack": "", "poc": "stack", "client": "stack poc", "server": "stack poc"}
PURE = {
    "tbcp": "*",
    "floor": "*",
    "rtp": "**/*",
    "session": "core delivery membership receiver recovery repairs roster talking transmitter",
    "server": "core arbiter archive intake line relay reports resending",
}
RESCANNING = {"_initialize", "_initialized", "_terminate"}
"""sounddevice has no public way to look for new devices."""
HEAVY = {"aiortc", "av", "dpkt", "sounddevice", "dns", "aiohttp", "prompt_toolkit"}


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("pocclient_cli" if parts[0] == "cli" else parts[0], *parts[1:]))


SOURCES = {
    module_name(path).removesuffix(".__init__"): path
    for folder in ("pocclient", "cli")
    for path in sorted((ROOT / folder).rglob("*.py"))
}


def nodes(path):
    return ast.walk(ast.parse(path.read_text("utf-8")))


def imports_of(path):
    """Every import, also those inside functions and for type checking."""
    package, found = module_name(path).rpartition(".")[0], set()
    for node in nodes(path):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            found |= {f"{module}.{alias.name}" for alias in node.names}
    return found


def modules_used_by(path):
    named = (name if name in SOURCES else name.rpartition(".")[0] for name in imports_of(path))
    return {name for name in named if name in SOURCES}


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names(module):
    assert sorted(importlib.import_module(module).__all__) == PUBLIC[module].split()


def test_public_members_and_options():
    for kind, names in MEMBERS.items():
        assert [n for n, _ in inspect.getmembers(kind) if not n.startswith("_")] == names.split()
    assert sorted(pocclient.ConnectOptions.__annotations__) == OPTIONS.split()
    assert (ROOT / "pocclient" / "py.typed").exists()


def test_imports_point_one_way():
    for name, path in SOURCES.items():
        own = name.split(".")[1:] if name.startswith("pocclient.") else None
        for used in (module.split(".")[1:] for module in modules_used_by(path) if own):
            if not used:
                assert own[0] == "web", f"{name} imports the whole package"
            elif used[0] != own[0]:
                assert LEVELS[used[0]] < LEVELS[own[0]], f"{name} imports {used}"
            elif own[0] == "sip" and own[1:] and used[1:] and own[1] != used[1]:
                assert used[1] in SIP_USES[own[1]].split(), f"{name} imports {used}"


def test_no_modules_import_each_other():
    graph = {name: modules_used_by(path) - {name} for name, path in SOURCES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert len(order) == len(SOURCES)


def test_nobody_reaches_for_another_packages_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("_")

    def is_own(node):
        return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")

    defined = {}
    for path in SOURCES.values():
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                defined.setdefault(path.parent, set()).add(node.name)
            elif isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and is_own(node)):
                name = node.id if isinstance(node, ast.Name) else node.attr
                defined.setdefault(path.parent, set()).add(name)
    for path in SOURCES.values():
        used = {n.attr for n in nodes(path) if isinstance(n, ast.Attribute) and not is_own(n)}
        foreign = {name for name in used if is_private(name)} - defined.get(path.parent, set())
        foreign -= RESCANNING | {"_replace", "_asdict"}  # Those two are a named tuple's API.
        foreign |= {name for name in imports_of(path) if is_private(name.rpartition(".")[2])}
        assert not foreign, path


def test_the_cores_have_no_socket_clock_or_thread():
    for package, patterns in PURE.items():
        for pattern in patterns.split():
            paths = list((ROOT / "pocclient" / package).glob(f"{pattern}.py"))
            used = {name.split(".")[0] for path in paths for name in imports_of(path)}
            assert paths and not used & {"asyncio", "socket", "threading", "time"}, pattern


def test_the_command_the_gateway_and_the_examples_use_only_public_names():
    allowed = {f"{module}.{name}" for module in PUBLIC for name in PUBLIC[module].split()}
    for folder in ("cli", "examples", "pocclient/web"):
        for path in (ROOT / folder).rglob("*.py"):
            used = {name for name in imports_of(path) if name.split(".")[0] == "pocclient"}
            own = {name for name in used if name.startswith(folder.replace("/", ".") + ".")}
            assert used - own <= allowed | PUBLIC.keys(), path


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import pocclient", HEAVY | {"pocclient.sip"}),
        ("from pocclient_cli.main import main; main(['-h'], standalone_mode=False)", {"numpy"}),
    ],
)
def test_starting_loads_nothing_heavy(program, unwanted):
    check = f"{program}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert "sys" in loaded and not unwanted & set(loaded)
