"""A problem, a run of an estimator on it, its settings and its result."""
