"""The pipeline from a stored row to its entries in the inverted lists."""
