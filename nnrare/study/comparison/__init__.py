"""Estimators side by side, replicated at equal cost."""
