"""Distributions of cumulative demand, and fitting them to a history."""
