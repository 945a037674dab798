"""The daemons: the protocol joined to a broker, a source of soundings and a key store."""
