"""Alice's policy: calibration, the block schedule, the plan and the offer. `keyer.py` is the way in.

It sets only the rate. `proto/checks` decides which soundings may be used, and `proto/entropy` what they are worth.
"""
