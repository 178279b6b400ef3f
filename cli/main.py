"""The `poc` command."""

import importlib
import os
import sys

import click

COMMANDS = {
    "demo": "Hear your own voice come back from a parrot.",
    "talk": "Talk and listen: hold Space, speak, let go.",
    "say": "Say a file, a pipe or some text to a group.",
    "listen": "Record a group, or pipe out what is said.",
    "join": "Save the channels of a team's invitation.",
    "serve": "Run a server.",
    "team": "Set up a closed team, and invite its members.",
    "admin": "Inspect or control a running server.",
    "web": "Let browsers and phones join a group.",
    "ctl": "Key a running `poc talk`.",
    "devices": "List the sound devices, or test a microphone.",
    "decode": "Explain packets from a capture or a hex dump.",
    "completion": "Print the shell completion script.",
}


class LazyGroup(click.Group):
    """Loads only the command that is run: `poc ctl press` must not wait for the codecs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f".commands.{cmd_name}", __package__)
        command: click.Command = getattr(module, cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pocclient")
def main() -> None:
    """Push-to-talk from the terminal. Start with `poc demo`.

    Exit status: 0 done, 1 failure, 2 usage, 3 floor refused or lost.
    """
    if sys.stdin is None:
        # Closed by our parent. The next file to be opened would otherwise take its place.
        sys.stdin = open(os.devnull)  # noqa: SIM115
