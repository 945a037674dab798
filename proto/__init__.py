"""The key-agreement protocol, pure: no sockets, clock, files or asyncio. Not a supported API."""
