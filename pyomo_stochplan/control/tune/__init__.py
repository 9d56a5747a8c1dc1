"""Finding the best policy of a class."""
