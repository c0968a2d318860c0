"""The experiments behind `scripts/`, one module a paper."""
