"""Shared secret keys from reciprocal radio fading. The names here are the supported API: see docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

from alice_bob.errors import FadekeyError, InputError, NoKeyError

if TYPE_CHECKING:
    from alice_bob.distillation import Distillation, distill

__all__ = ["Distillation", "FadekeyError", "InputError", "NoKeyError", "distill"]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {"Distillation": "distillation", "distill": "distillation"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'alice_bob' has no attribute {name!r}")
    return getattr(importlib.import_module(f"alice_bob.{_HOMES[name]}"), name)
