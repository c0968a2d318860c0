"""The largest noise that stays under a probability."""
