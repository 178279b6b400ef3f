"""Check that the plain install needs no compiler on Windows or macOS.

python -m tools.wheels [--python 3.11]

pip resolves the dependencies for each platform from wheels alone. It judges markers such as
sys_platform by the machine that it runs on, so what only another platform needs is added here.
"""

import email
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator
from pathlib import Path

import click
from packaging.requirements import Requirement

PROJECT = Path(__file__).parent.parent / "pyproject.toml"

_WINDOWS = {"sys_platform": "win32", "platform_system": "Windows", "os_name": "nt"}
_MACOS = {"sys_platform": "darwin", "platform_system": "Darwin", "os_name": "posix"}
PLATFORMS = {
    "win_amd64": _WINDOWS | {"platform_machine": "AMD64"},
    "macosx_14_0_arm64": _MACOS | {"platform_machine": "arm64"},
    "macosx_14_0_x86_64": _MACOS | {"platform_machine": "x86_64"},
}


def needed(requirements: list[str], markers: dict[str, str]) -> Iterator[str]:
    """Those that apply on a platform, without their markers."""
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate(markers | {"extra": ""}):
            requirement.marker = None
            yield str(requirement)


def requirements_of(wheel: Path) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        name = next(name for name in archive.namelist() if name.endswith(".dist-info/METADATA"))
        return email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])


def resolve(platform: str, python: str, folder: Path) -> str | None:
    """Download the wheels into `folder`. Return pip's complaint, if it has one."""
    markers = PLATFORMS[platform] | {"python_version": python, "python_full_version": f"{python}.0"}
    wanted = set(needed(tomllib.loads(PROJECT.read_text())["project"]["dependencies"], markers))
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary", ":all:"]
    command += ["--platform", platform, "--python-version", python, "--dest", str(folder)]
    while True:
        done = subprocess.run([*command, *sorted(wanted)], capture_output=True, text=True)
        if done.returncode:
            return done.stderr.strip()
        stated = [line for wheel in folder.glob("*.whl") for line in requirements_of(wheel)]
        more = set(needed(stated, markers)) - set(needed(stated, {})) - wanted
        if not more:
            return None
        wanted |= more


@click.command(help=__doc__)
@click.option("--python", default="3.11", show_default=True)
def main(python: str) -> None:
    failed = False
    for platform in PLATFORMS:
        with tempfile.TemporaryDirectory() as folder:
            complaint = resolve(platform, python, Path(folder))
            wheels = sorted(" ".join(path.name.split("-")[:2]) for path in Path(folder).iterdir())
        click.echo(f"{platform}: {complaint or ', '.join(wheels)}")
        failed |= complaint is not None
    sys.exit(failed)


if __name__ == "__main__":
    main()
