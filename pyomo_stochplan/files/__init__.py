"""Reading histories, and saving and loading problems."""
