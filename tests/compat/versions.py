"""A release and the working tree, each as a program to run."""

import ast
import contextlib
import functools
import json
import re
import subprocess
import sys
import textwrap
from pathlib import Path

from tests.support.processes import JsonClient
from tests.support.programs import running

SURFACE = Path(__file__).with_name("surface.py")


class Version:
    def __init__(self, python):
        # -P, or a release would import the working tree from the current folder.
        self.python = [str(python), "-P"]
        self.command = [*self.python, "-m", "pocclient_cli"]

    def poc(self, *arguments, **options):
        """The output of a command that must succeed."""
        return _output([*self.command, *arguments], **options)

    def run(self, program, **options):
        return _output([*self.python, "-c", program], **options)

    def surface(self, modules, **options):
        return json.loads(_output([*self.python, SURFACE, *modules], **options))

    @contextlib.contextmanager
    def server(self, *flags, lines=1):
        """Yield the addresses that `poc serve` prints."""
        with running(*self.command, "serve", *flags) as process:
            yield [process.stdout.readline().split()[-1] for _ in range(lines)]

    @contextlib.contextmanager
    def client(self, *arguments, mic="none", **options):
        devices = ("--mic", mic, "--speaker", "none")
        with running(*self.command, "talk", *arguments, "--json", *devices, **options) as process:
            client = JsonClient(process)
            client.expect("joined")
            yield client


class Release(Version):
    def __init__(self, home):
        super().__init__(home / "venv" / "bin" / "python")
        self.source = home / "source"

    @functools.cached_property
    def modules(self):
        """Those that its own structure test calls public."""
        tree = ast.parse((self.source / "tests" / "test_structure.py").read_text("utf-8"))
        assignments = (node for node in tree.body if isinstance(node, ast.Assign))
        public = next(node for node in assignments if ast.unparse(node.targets[0]) == "PUBLIC")
        return [ast.literal_eval(key) for key in public.value.keys]

    @functools.cached_property
    def manual(self):
        pages = [self.source / "README.md", *sorted(self.source.glob("docs/**/*.md"))]
        return "\n".join(page.read_text("utf-8") for page in pages)

    def examples(self, language):
        return list(
            map(textwrap.dedent, re.findall(rf"```{language}\n(.*?)```", self.manual, re.S))
        )


def _output(command, **options):
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=90,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


TODAY = Version(sys.executable)
