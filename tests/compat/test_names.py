"""No public name, argument or flag of a release has gone."""

import os
import re

import pytest

from .versions import TODAY

# The library makes these, so their constructors are no promise.
MADE_FOR_YOU = re.compile(
    r".*\.(Session|Burst|Floor|Endpoint|Leg|Radio)\(\)|.*\.server\.Server\(\)"
)


@pytest.fixture(scope="session")
def promised(release):
    """All that the public modules export; of their classes' members, what the manual names."""
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", release.manual, re.S))
    words = set(re.findall(r"\w+", code))

    def is_promise(path):
        owner, _, name = path.removesuffix("()").rpartition(".")
        return not MADE_FOR_YOU.fullmatch(path) and (
            owner in ("", *release.modules) or name in words
        )

    return {
        path: facts for path, facts in release.surface(release.modules).items() if is_promise(path)
    }


def broken(promised, offered):
    found = [f"{path} has gone" for path in promised.keys() - offered.keys()]
    for path in promised.keys() & offered.keys():
        old, new = set(promised[path]), set(offered[path])
        free = tuple(fact.removesuffix("any text") for fact in new if fact.endswith(" any text"))
        # A choice of words may become free text.
        new |= {fact for fact in old if fact.startswith(free) and "many times" not in fact}
        found += [f"{path} no longer {f}" for f in old - new if not f.startswith("needs")]
        found += [f"{path} now {fact}" for fact in new - old if fact.startswith("needs")]
    return sorted(found)


def test_every_promise_is_kept(release, promised):
    assert broken(promised, TODAY.surface(release.modules)) == []


SABOTAGE = """
import pocclient, pocclient.connecting
from pocclient_cli.main import main

serve, talk = (main.get_command(None, name) for name in ("serve", "talk"))
pocclient.__all__.remove("Scanner")
del pocclient.Session.hang_up
del pocclient.connecting.ConnectOptions.__annotations__["ptime"]
del pocclient.events.Queued.__dataclass_fields__["position"]
pocclient.Audio.resample = lambda self, quality, rate: None
serve.params = [flag for flag in serve.params if flag.name != "no_queue"]
next(flag for flag in talk.params if flag.name == "mic").envvar = None
"""


def test_the_guard_notices_each_kind_of_loss(release, promised, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SABOTAGE)
    offered = release.surface(release.modules, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert set(broken(promised, offered)) >= {
        "pocclient.Scanner has gone",
        "pocclient.Session.hang_up has gone",
        "pocclient.connect no longer takes ptime=",
        "pocclient.events.Queued no longer has the field position",
        "pocclient.Audio.resample no longer takes rate in place 1",
        "pocclient.Audio.resample now needs quality",
        "poc serve no longer takes --no-queue alone",
        "poc talk no longer reads POC_MIC",
    }


def test_the_release_is_not_the_working_tree(release):
    where = release.run("import pocclient; print(pocclient.__file__)")
    assert where.startswith(str(release.source.parent))
