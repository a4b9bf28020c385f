"""The pipeline from a query to its answer."""
