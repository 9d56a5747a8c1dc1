"""Plans, estimates and decision rules, as data."""
