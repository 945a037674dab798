"""Checks of the model against what was really measured. They can only lower the credit."""
