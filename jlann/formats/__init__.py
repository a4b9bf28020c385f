"""Files to arrays and back. Internal."""
