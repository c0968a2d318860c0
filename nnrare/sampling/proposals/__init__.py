"""Laws for importance sampling to draw from."""
