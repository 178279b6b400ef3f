"""The thin layer between the pure cores and asyncio: sockets, timers, chance and the date."""
