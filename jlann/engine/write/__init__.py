"""Making new snapshots: fitting, encoding, adding, removing and upkeep."""
