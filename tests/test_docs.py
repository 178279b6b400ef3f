"""The manual's code runs, and its references are complete."""

import asyncio
import contextlib
import dataclasses
import functools
import io
import re
import textwrap
from pathlib import Path

import pytest
from pocclient_cli.config import server_config, settings
from pocclient_cli.json_lines import event_name
from pocclient_cli.main import COMMANDS, main

import pocclient
from examples import parrot
from pocclient import events, radio
from pocclient.floor import table
from pocclient.radio import Radio
from pocclient.server import Policy, serve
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


EXCERPT = re.compile(r"# From (examples/\w+\.py)\n")
"""The first line of a block that cannot run by itself. test_examples.py runs its file."""
ADDRESS = "127.0.0.1:5004"


def blocks(language, *, excerpts=False):
    return [
        pytest.param(textwrap.dedent(code), id=f"{name}-{number}")
        for name, text in TEXT.items()
        for number, code in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.S))
        if bool(EXCERPT.match(code)) == excerpts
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
            async with pocclient.connect(ADDRESS, name="Ann") as ann:
                await ann.say("hello.wav")
                await asyncio.wait([running], timeout=20)
            # Bots run for ever; anything else must have ended well.
            return running.cancel() or running.result()

    names = {}
    if re.search(r"pocclient\.sync|import .*\bRadio\b", code):
        assert ADDRESS in code, "this block uses real sockets, so it must keep to the test's server"
        monkeypatch.setattr("sys.stdin", io.StringIO("\n\n"))
        quiet = functools.partialmethod(Radio.__init__, mic="hello.wav", speaker="none")
        monkeypatch.setattr(Radio, "__init__", quiet)
        with threaded(practice_group(0)) as (server, _):
            exec(code.replace(ADDRESS, server.address), names)
    else:
        monkeypatch.setattr(asyncio, "run", lambda program: Network().run(with_group(program)))
        exec(code, names)
    tests = [function for name, function in names.items() if name.startswith("test_")]
    for test in tests:
        test()
    assert capsys.readouterr().out or "print(" not in code


@pytest.mark.parametrize("code", blocks("python", excerpts=True))
def test_an_excerpt_is_part_of_its_example(code):
    heading = EXCERPT.match(code)
    source = (ROOT / heading[1]).read_text("utf-8")
    assert " ".join(code[heading.end() :].split()) in " ".join(source.split())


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


def anchors(path):
    prose = re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for name, path in PAGES.items():
        for target in re.findall(r"\]\((?!https://)([^)]+)\)", TEXT[name]):
            file, _, anchor = target.partition("#")
            page = path.parent / file if file else path
            if not page.exists() or (anchor and anchor not in anchors(page)):
                broken.append(f"{name} links to {target}")
    assert broken == []


def missing(names, text):
    code = " ".join(re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.S)))
    return [name for name in names if not re.search(rf"\b{name}\b", code)]


def fields(*kinds):
    return [field.name for kind in kinds for field in dataclasses.fields(kind)]


def test_the_sdk_reference_is_complete():
    modules = [names for module, names in PUBLIC.items() if module != "pocclient.radio"]
    names = " ".join([OPTIONS, *modules, *MEMBERS.values()]).split()
    names += fields(pocclient.Call, pocclient.Stats, pocclient.Talker, Network)
    assert missing([*names, *pocclient.State.__members__], TEXT["sdk"]) == []


def test_the_radio_reference_is_complete():
    names = [*radio.__all__, *(name for name in vars(Radio) if not name.startswith("_"))]
    names += radio.RadioOptions.__annotations__.keys() - set(OPTIONS.split())
    names += fields(radio.Status, radio.ChannelStatus, radio.BurstStatus)
    assert missing(names, TEXT["radio"]) == []


@pytest.mark.parametrize("defaults", [pocclient.Timers(), Policy()], ids=["client", "server"])
def test_the_timers_are_listed_with_their_defaults(defaults):
    rows = TEXT["protocol"].split(f"| In `{type(defaults).__name__}` |")[1].split("\n\n")[0]
    listed = {}
    for names, values in re.findall(r"^\| (`.*?) \| (.*?) \|", rows, re.M):
        listed |= zip(re.findall(r"\w+", names), map(float, values.split(",")), strict=True)
    assert len(listed) > 7 and listed.items() <= vars(defaults).items()


def test_the_command_reference_is_complete():
    commands = [main.get_command(None, name) for name in COMMANDS]
    flags = {
        "|".join(o.opts[:1] + o.secondary_opts) for command in commands for o in command.params
    }
    assert [f for f in flags if f[0] == "-" and not re.search(rf"({f})\b", MANUAL)] == []
    kinds = map(event_name, events.Event.__subclasses__())
    assert [kind for kind in kinds if f"`{kind}`" not in TEXT["json"]] == []
