"""Packet captures: writing our own sessions, and explaining anybody's."""
