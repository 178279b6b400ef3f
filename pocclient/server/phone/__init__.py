"""Makes an ordinary member of a plain SIP phone, which knows no floor control."""

from .adapter import Phone

__all__ = ["Phone"]
