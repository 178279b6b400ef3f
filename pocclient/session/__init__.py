"""A client: the pure core, and the asyncio objects that applications hold."""
