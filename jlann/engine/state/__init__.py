"""What a snapshot of an index holds."""
