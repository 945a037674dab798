"""The protocol's state machines: the two roles, the table of states, retransmission and custody of keys."""
