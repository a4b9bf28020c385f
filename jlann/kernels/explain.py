"""What a search would see of each cell and of some chosen entries, for calibration."""

import math

from jlann.kernels.codes import estimate, margin
from jlann.kernels.jit import inner
from jlann.kernels.lanes import LANES, store
from jlann.kernels.query import Probe
from jlann.kernels.route import centre_gap, guess_gaps


@inner
def explain(probe: Probe) -> None:
    """Fill in the evidence on a query that has just been placed, with no caution."""
    stored, router, query, out = probe.stored, probe.router, probe.query, probe.job.evidence
    blocks, count = stored.lists.blocks, stored.centres.count
    out.keys[2 * query], out.keys[2 * query + 1] = probe.key_shift, probe.key_gain
    gaps, guesses = out.gaps[query * count :], out.guesses[query * count :]
    for cell in range(count):
        gaps[cell] = centre_gap(stored.centres, cell, router, cell + 4)
        guesses[cell] = router.guesses[cell]
    guess_gaps(stored.centres, router, 1.0)
    for cell in range(count):
        lowered = router.guesses[cell] + stored.biases[cell]
        out.deviations[query * count + cell] = guesses[cell] - lowered
    unit = 1.0 / math.sqrt(stored.space.width)
    for at in range(query * out.each, (query + 1) * out.each):
        if out.places[at] >= 0:
            block, lane, gap = out.places[at] >> 4, out.places[at] & 15, gaps[out.cells[at]]
            reach, rounding = 2 * unit * math.sqrt(gap), unit * probe.tables.rounding
            store(probe.lanes, 0, estimate(blocks, block, probe.tables, block) + gap)
            store(probe.lanes, LANES, margin(blocks, block, reach, rounding))
            out.estimates[at], out.margins[at] = probe.lanes[lane], probe.lanes[LANES + lane]
