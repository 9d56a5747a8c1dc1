"""The weekly routine: from today's stock, open orders and demand so far to a policy's orders."""
