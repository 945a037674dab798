"""One HTML page from a log of the traffic: `digest` reads the log, and `page` draws what it found."""
