"""The stages from a query to its answer, which the strategies put together."""
