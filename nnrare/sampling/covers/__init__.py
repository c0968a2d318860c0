"""Sampling within a proved cover of the failures, where every weight is bounded."""
