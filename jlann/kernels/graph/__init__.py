"""The neighbour graph: its nodes, and the making of its links."""
