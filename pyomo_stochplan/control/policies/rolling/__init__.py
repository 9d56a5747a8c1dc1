"""The rolling horizon: plan a window, carry out its first periods, and plan again."""
