"""Quasi-cyclic LDPC codes and their decoder."""
