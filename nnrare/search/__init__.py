"""Searches for failures that prove nothing: by gradients, and under inflated noise."""
