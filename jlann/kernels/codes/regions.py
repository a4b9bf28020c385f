"""A *region* is a run of cells that lie together. A walk looks for its start in the nearest few."""

import numpy as np

from jlann.kernels.codes.centroids import Centroids, Router, estimate_all
from jlann.kernels.machine.jit import inner
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.machine.selection import pick_smallest
from jlann.kernels.machine.structs import I32

REGION = 2 * LANES  # cells


@inner
def pick_regions(regions: Centroids, router: Router, wanted: int, out: I32) -> int:
    """List about so many of the regions near a point, in order. Returns their count.

    `regions` leaves out the last, which is always listed, since it holds the cell of the middle.
    """
    count = regions.count
    for at in range(count):
        router.picks.places[at] = at
    if wanted < count and len(regions.blocks.codes):
        estimate_all(regions, router, 0.0)
        count = pick_smallest(router.estimates, count, wanted, np.inf, router.picks)
    for at in range(count):
        out[at] = router.picks.places[at]
    out[count] = regions.count
    return count + 1
