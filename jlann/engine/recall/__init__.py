"""Measuring recall, by running searches."""
