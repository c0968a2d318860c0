"""Confidence intervals, and the sizing of the runs behind them."""
