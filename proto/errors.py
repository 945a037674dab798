"""Errors that separate the peer's fault from the caller's (which is a plain `ValueError`)."""


class PeerError(Exception):
    """The peer sent something that the protocol does not allow. The text never holds an observation."""
