"""Scanning the cells near a query, for as long as the stopping rule or `probes` says."""

from jlann.engine.search.strategies import Strategy
from jlann.kernels.strategies.cells import search_cells

CELLS = Strategy("cells", search_cells, gains_from_order=True)
