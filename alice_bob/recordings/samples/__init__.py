"""Radio samples: SigMF, WAV and raw I and Q, in which the modem's receiver looks for soundings."""

import os

KINDS = ("sigmf", "wav", "sc16", "cf32", "cs8", "cu8")
META, DATA = ".sigmf-meta", ".sigmf-data"
_SUFFIXES = {
    **dict.fromkeys((META, DATA), "sigmf"),
    **dict.fromkeys((".sc16", ".cs16", ".ci16"), "sc16"),
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "cs8"),
    ".cu8": "cu8",
}


def format_of(name: str) -> str | None:
    """What a file's name says of the samples in it, which have no magic number."""
    return _SUFFIXES.get(os.path.splitext(name.lower().removesuffix(".gz"))[1])
