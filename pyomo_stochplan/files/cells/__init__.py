"""From a file or a DataFrame to a table of cells, and from cells to numbers and dates."""
