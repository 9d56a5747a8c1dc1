"""A problem as it is operated: its stocks and routes, their state, and the step from one period to the next."""
