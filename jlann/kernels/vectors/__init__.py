"""Whole vectors: reading, measuring and projecting them."""
