"""`solve` as a Pyomo solver."""
