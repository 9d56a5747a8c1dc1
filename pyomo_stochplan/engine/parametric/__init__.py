"""One program solved for many values of its bounds, as a rolling horizon needs it."""
