"""From soundings to values that are reciprocal, fresh, uncorrelated and of unit variance."""
