"""The steps of one solve: whole numbers, tangents, loose bounds, ties, and the check of the answer."""
