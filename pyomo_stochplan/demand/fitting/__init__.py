"""Fitting demand to a history: point forecasts, and quantiles from their past errors."""
