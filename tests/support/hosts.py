"""Real machines in miniature: network namespaces with no way out, and cables between them."""

import contextlib
import itertools
import subprocess

from .programs import need, running, unavailable

_interfaces = itertools.count()


class Machine:
    """Put `prefix` before a command to run it here. Names come only from `set_names`."""

    def __init__(self, pid, hosts_file):
        self.pid = pid
        # Entering a mount namespace would otherwise change the directory.
        self.prefix = [need("nsenter", "util-linux"), f"--target={pid}", "--net", "--mount", "--wd"]
        self._hosts_file = hosts_file

    def run(self, *command, **options):
        words = [*self.prefix, *map(str, command)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=30, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ip(self, *lines):
        """Each line is what follows `ip` in a shell."""
        self.run(need("ip", "iproute2"), "-batch", "-", input="\n".join(lines) + "\n")

    def set_names(self, names):
        lines = [f"{address} {name}\n" for name, address in names.items()]
        self._hosts_file.write_text("".join(["127.0.0.1 localhost\n", *lines]))


@contextlib.contextmanager
def machine(tmp_path):
    """A namespace that lasts for the block. It needs root."""
    folder = tmp_path / f"machine{next(_interfaces)}"
    folder.mkdir()
    (folder / "hosts").touch()
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    (folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    script = 'for f in "$0"/*; do mount --bind "$f" "/etc/${f##*/}" || exit; done; echo; exec cat'
    unshare = need("unshare", "util-linux")
    with running(unshare, "--net", "--mount", "sh", "-c", script, folder) as keeper:
        if not keeper.stdout.readline():
            unavailable("needs the right to make network namespaces")
        made = Machine(keeper.pid, folder / "hosts")
        made.set_names({})
        made.ip("link set lo up")
        yield made


def cable(one, its_address, other, other_address):
    """Join two machines, at addresses such as 192.0.2.1/24. Returns the name of both ends."""
    name = f"veth{next(_interfaces)}"
    one.ip(f"link add {name} type veth peer name {name} netns {other.pid}")
    for end, address in ((one, its_address), (other, other_address)):
        options = " nodad" if ":" in address else ""
        end.ip(f"address add {address} dev {name}{options}", f"link set {name} up")
    return name
