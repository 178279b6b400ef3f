"""Requests and responses."""

from sipmessage import Message, Request, Response

__all__ = ["Message", "Request", "Response"]
