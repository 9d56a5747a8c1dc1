"""The exact algorithms for planning problems and for two-stage problems."""
