"""Codes and centroids, which writing and searching share."""
