"""What refuses a channel or withholds soundings. `gates.py` is the way in, and `catalogue.py` lists the checks."""
