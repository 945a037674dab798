"""Quasi-cyclic LDPC codes of any length and rate, with nested syndromes, and their decoder."""

from proto.ldpc.code import Code
from proto.ldpc.decoder import Decoder
from proto.ldpc.graph import MIN_LENGTH, code_for

__all__ = ["MIN_LENGTH", "Code", "Decoder", "code_for"]
