"""Finding every pair of stored items within a radius."""
