"""Rate-adaptive multi-stage reconciliation: Bob asks, Alice answers. See docs/reconciliation.md."""

from proto.reconcile.belief import Belief
from proto.reconcile.eve import overhear
from proto.reconcile.receiver import Receiver
from proto.reconcile.sender import Sender

__all__ = ["Belief", "Receiver", "Sender", "overhear"]
