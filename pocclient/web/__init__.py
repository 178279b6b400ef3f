"""A page that lets any browser join one group. It needs the `web` extra.

async with pocclient.web.serve("127.0.0.1:5004") as gateway:
    print(gateway.url)
"""

from importlib.util import find_spec

from .. import PocError

if find_spec("aiohttp") is None:
    raise PocError(
        'The browser gateway is not installed. In the source folder, run: pip install ".[web]"'
    )

from .gateway import Gateway, serve

__all__ = ["Gateway", "serve"]
