"""Saved plans, rules and trained policies. Each module writes and reads one kind, field by field."""
