"""Training and running a dynamic policy."""
