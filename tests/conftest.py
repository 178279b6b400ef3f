import asyncio
import inspect
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from pocclient.sip.server import server as server_module
from pocclient.testing import Network
from tools.soundcard import SoundCard

from .support.programs import need, poc, unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def net():
    return Network(seed=1, delay=0.01)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run async tests on the simulated network, or on real sockets if marked `loopback`."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    if pyfuncitem.get_closest_marker("loopback"):
        asyncio.run(asyncio.wait_for(test(**arguments), 90))
    else:
        (arguments.get("net") or Network(seed=1, delay=0.01)).run(test(**arguments))
    return True


@pytest.fixture(autouse=True)
def private_home(tmp_path_factory, monkeypatch):
    """Keep the user's own settings and running clients out of the tests."""
    monkeypatch.setenv("POC_CONFIG", str(tmp_path_factory.getbasetemp() / "empty.toml"))
    (tmp_path_factory.getbasetemp() / "empty.toml").touch()
    for name in [name for name in os.environ if name.startswith("POC_") and name != "POC_CONFIG"]:
        monkeypatch.delenv(name)
    # Short, because a socket's path is limited to about a hundred bytes.
    with tempfile.TemporaryDirectory() as runtime:
        monkeypatch.setenv("XDG_RUNTIME_DIR", runtime)
        monkeypatch.setenv("XDG_STATE_HOME", runtime)
        yield


@pytest.fixture
def card():
    need("pulseaudio")
    need("pactl", "pulseaudio-utils")
    with SoundCard(Path(os.environ["XDG_RUNTIME_DIR"])) as card:
        if "pulse" not in poc("devices", env=card.environment).stdout:
            unavailable("needs PortAudio on PulseAudio (Debian: libportaudio2, libasound2-plugins)")
        yield card


@pytest.fixture
def switchboards(monkeypatch):
    """Checks that every server ends with empty tables."""
    made = []

    class Watched(server_module.Switchboard):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            made.append(self)

    monkeypatch.setattr(server_module, "Switchboard", Watched)
    yield made
    assert not any(each.focus.seats or each.focus.rooms or each.agent.dialogs for each in made)
