"""Models that have no plan: the least shortfall, and its cause."""
