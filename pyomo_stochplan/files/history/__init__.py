"""Reading a demand history, and the tables of items and open orders that go with it."""
