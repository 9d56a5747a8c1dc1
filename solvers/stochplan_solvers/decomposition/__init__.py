"""What the decomposition does for each item, and for its mix of plans."""
