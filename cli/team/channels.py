"""Saving an invitation as channels in the member's config file."""

import itertools
from pathlib import Path
from urllib.parse import quote

from ..config import rewriting, settings
from ..config.rewriting import Document, put, spelling
from ..running import Failure, note
from .invitation import Invitation


def save(invitation: Invitation) -> list[str]:
    """Return the channels' names. Those that lead elsewhere, and all other settings, stay."""
    path = settings.config_path()
    password_file = Path("passwords", quote(f"{invitation.user}@{invitation.address}", safe="@"))
    _make_folder(path.parent)
    with rewriting.locked(path):
        saved = settings.Config().channels if path.exists() else {}
        # The password is the user's on that server, so it changes for every channel there.
        own = {
            name: channel
            for name, channel in saved.items()
            if channel.user == invitation.user and channel.target.endswith(f"@{invitation.address}")
        }
        if any(channel.fingerprint != invitation.fingerprint for channel in own.values()):
            note(f"{invitation.address} is now known by the certificate in this invitation.")
        by_target = {channel.target: name for name, channel in own.items()}
        new: dict[str, str] = {}
        for group in invitation.groups:
            if invitation.target(group) not in by_target:
                name = _free_name(group, {*saved, *map(str.casefold, new)})
                new[name], by_target[invitation.target(group)] = invitation.target(group), name
        has_password = bool(invitation.password) or (path.parent / password_file).exists()
        login = {"user": invitation.user, "fingerprint": invitation.fingerprint}
        login |= {"password_file": password_file.as_posix()} if has_password else {}

        def change(document: Document) -> None:
            for name, table in document.get(spelling(document, "channels"), {}).items():
                for key, value in login.items() if name.casefold() in own else ():
                    put(table, key, value)
            for name, target in new.items():
                entry = {"target": target} | {key: text for key, text in login.items() if text}
                rewriting.add_entry(document, "channels", name, entry)

        if invitation.password:
            _make_folder((path.parent / password_file).parent)
            rewriting.write(path.parent / password_file, f"{invitation.password}\n".encode())
        rewriting.rewrite(path, change)
    if not has_password:
        note("This invitation holds no password. You will be asked for yours.")
    return [by_target[invitation.target(group)] for group in invitation.groups]


def _free_name(group: str, taken: set[str]) -> str:
    """A channel named like a host or a SIP address would take what is meant for that."""
    plain = "".join(c if c.isalnum() or c in "-_" else "-" for c in group).strip("-") or "group"
    plain = "localhost-group" if plain.casefold() == "localhost" else plain
    names = itertools.chain([plain], (f"{plain}-{number}" for number in itertools.count(2)))
    name = next(name for name in names if name.casefold() not in taken)
    if name != plain:
        note(f"You have another channel named {plain}, so this one is {name}.")
    return name


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise Failure(f"Cannot make {folder}: {error.strerror}.") from None
