"""What Alice tells Bob of a model and of a block, and how he and Eve read it back."""
