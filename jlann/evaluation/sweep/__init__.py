"""`jlann sweep`: recall against dimension."""
