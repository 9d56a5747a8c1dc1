"""Policies in operation: the rolling horizon, `simulate`, `evaluate` and `tune`."""
