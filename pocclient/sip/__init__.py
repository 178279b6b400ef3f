"""SIP signalling for PoC. The client is reached through `pocclient.connect("sip:...")`."""

import importlib.util

from ..errors import PocError

if importlib.util.find_spec("sipmessage") is None:
    raise PocError('SIP is not installed. In the source folder, run: pip install ".[sip]"')

from .server.directory import Directory, Group, User
from .server.server import Server, serve

__all__ = ["Directory", "Group", "Server", "User", "serve"]
