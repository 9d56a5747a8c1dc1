"""The search for good set-ups."""
