"""The policies, each of which turns a state into decisions. `table.py` lists them."""
