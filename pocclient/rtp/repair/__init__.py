"""Repair of lost packets, the same on both hops: one end asks, and the other resends."""
