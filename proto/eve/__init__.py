"""What Eve can work out: the disclosed bits, the ledger, and her best guess at the key."""
