"""Explaining a recording, or a pair of them. Everything here gives statistics, never observations."""
