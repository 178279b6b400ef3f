"""SIP signalling for PoC. The client is reached through `pocclient.connect("sip:...")`."""

import importlib.util

from ..errors import PocError

if not all(map(importlib.util.find_spec, ("defusedxml", "dns"))):
    raise PocError('SIP is not installed. In the source folder, run: pip install ".[sip]"')

from .server.directory import Directory, Group, User
from .server.server import Server, serve

__all__ = ["Directory", "Group", "Server", "User", "serve"]
