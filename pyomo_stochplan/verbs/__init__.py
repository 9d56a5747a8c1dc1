"""The public verbs. Each checks its arguments, and finds its code in a table."""
