"""Workbooks: a module for each format, and `read.py` to choose among them."""
