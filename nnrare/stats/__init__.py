"""Intervals, log-weights and tail fits."""
