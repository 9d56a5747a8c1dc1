"""From a problem or a model to a `Plant` in standard units."""
