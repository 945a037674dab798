"""What a block is worth against Eve. `assessment.py` is the way in, and `charge.py` composes the terms."""
