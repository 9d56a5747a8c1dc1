"""Saving and loading problems: as TOML or JSON, and as tables."""
