"""The fixed-rate LDPC reconciliation of Liu, Draper and Sayeed (2012), as a baseline."""

from proto.paper.code import PaperCode
from proto.paper.exchange import PaperReceiver, PaperSender, coset_index, overhear

__all__ = ["PaperCode", "PaperReceiver", "PaperSender", "coset_index", "overhear"]
