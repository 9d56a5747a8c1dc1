"""The general method, which takes every linear model: compile it, solve it, and widen its big Ms."""
