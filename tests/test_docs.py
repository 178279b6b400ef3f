"""The manual's code runs, and its references are complete."""

import asyncio
import contextlib
import functools
import re
import textwrap
from pathlib import Path

import pytest
from pocclient_cli.config import server_config, settings
from pocclient_cli.json_lines import event_name
from pocclient_cli.main import COMMANDS, main

import pocclient
from examples import parrot
from pocclient import events
from pocclient.floor import table
from pocclient.radio import Radio
from pocclient.server import serve
from pocclient.testing import Network

from .support.processes import threaded
from .support.sound import tone
from .test_structure import MEMBERS, OPTIONS, PUBLIC

ROOT = Path(__file__).parent.parent
PAGES = {"README": ROOT / "README.md"} | {
    str(path.relative_to(ROOT / "docs").with_suffix("")): path
    for path in sorted(ROOT.glob("docs/**/*.md"))
}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}
MANUAL = "\n".join(TEXT.values())


def blocks(language):
    return [
        pytest.param(textwrap.dedent(code), id=f"{name}-{number}")
        for name, text in TEXT.items()
        for number, code in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.S))
    ]


@contextlib.asynccontextmanager
async def practice_group(port):
    """What the tutorial's reader has running: a server, and a parrot in its group."""
    async with serve(port=port) as server:
        repeating = asyncio.create_task(parrot.main(server.address))
        while not server.members:
            await asyncio.sleep(0.01)
        yield server
        repeating.cancel()


@pytest.mark.parametrize("code", blocks("python"))
def test_python(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tone(0.5).save("hello.wav")

    async def with_group(program):
        async with practice_group(5004):
            running = asyncio.create_task(program)
            await asyncio.sleep(1)
            async with pocclient.connect("127.0.0.1:5004", name="Ann") as ann:
                await ann.say("hello.wav")
                await asyncio.wait([running], timeout=20)
            # Bots run for ever; anything else must have ended well.
            return running.cancel() or running.result()

    names = {}
    if re.search(r"pocclient\.sync|import .*\bRadio\b", code):
        quiet = functools.partialmethod(Radio.__init__, mic="hello.wav", speaker="none")
        monkeypatch.setattr(Radio, "__init__", quiet)
        with threaded(practice_group(0)) as (server, _):
            exec(code.replace("127.0.0.1:5004", server.address), names)
    else:
        monkeypatch.setattr(asyncio, "run", lambda program: Network().run(with_group(program)))
        exec(code, names)
    tests = [function for name, function in names.items() if name.startswith("test_")]
    for test in tests:
        test()
    assert tests or capsys.readouterr().out


@pytest.mark.parametrize("code", blocks("toml"))
def test_toml(code, tmp_path, monkeypatch):
    (path := tmp_path / "config.toml").write_text(code, "utf-8")
    (tmp_path / "bob.txt").write_text("secret")
    monkeypatch.setenv("POC_CONFIG", str(path))
    assert server_config.load(path).groups if "[users" in code else settings.Config().channels


def test_the_state_diagram_is_the_table():
    assert table.diagram() in TEXT["protocol"], (
        "paste the output of pocclient.floor.table.diagram()"
    )


def test_the_conformance_table_names_real_tests():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", TEXT["protocol"]))
    assert len(named) > 30 and not {name for name in named if f"def {name}(" not in source}


def test_links_lead_somewhere():
    for name, path in PAGES.items():
        for target in re.findall(r"\]\(([^)#]+)", TEXT[name]):
            assert (path.parent / target).exists(), f"{name} links to {target}"


def test_the_references_are_complete():
    names = " ".join([OPTIONS, *PUBLIC.values(), *MEMBERS.values()]).split()
    assert [name for name in names if not re.search(rf"`[^`]*\b{name}\b", MANUAL)] == []
    commands = [main.get_command(None, name) for name in COMMANDS]
    flags = {o.opts[0] for command in commands for o in command.params if o.opts[0][0] == "-"}
    assert [flag for flag in flags if not re.search(rf"{flag}\b", MANUAL)] == []
    kinds = map(event_name, events.Event.__subclasses__())
    assert [kind for kind in kinds if f"`{kind}`" not in TEXT["json"]] == []
