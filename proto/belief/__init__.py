"""Bob's estimate of Alice's values, from his own. It sets only the rate. `follower.py` is the way in."""
