"""The distribution of a sum of demands: in closed form, or as a table by convolution."""
