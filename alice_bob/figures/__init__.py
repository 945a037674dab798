"""The paper's figures: `theory` and `rates` compute the tables, and `plots` draws them."""
