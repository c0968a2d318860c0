"""Dominating points of a law with a rate function."""
