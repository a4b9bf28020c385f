"""From the recall asked for to an *effort*: the one number that sets how hard a search looks.

With no other knowledge the effort is −log(1 − recall). What that buys was set so that the hardest
kinds of query that were measured still reach the recall; see docs/recall.md. Measurements on an
index's own vectors can only raise it. Those on a caller's queries replace it.
"""

import math

import numpy as np

from jlann.engine.state.snapshot import DEPTHS, EFFORTS, Calibration, Walks

LEAST_MISS = 0.002  # no measurement vouches for a smaller share of misses
# The log of the reach, as a line in the effort: the least at which `headwords` gets its recall.
_REACH_START, _REACH_SLOPE = -7.3, 2.6
_SHALLOW_SLOPE, _DEEP_SLOPE = 0.9, 0.2  # by which it falls with log k, below and above k = 10
_CHANCE_SHARE = 1 / 72  # fitted to Gaussian clusters whose nearest were removed
# The unit's floor, in spreads of the norm terms: on windows of time series, half as many fall short
# now and then, and twice as many gain nothing. It is capped, since lengths may have a long tail.
_UNIT_SPREADS, _HIGHEST_FLOOR = 24.0, 1.2
_ROUTING_SLOPE = 0.25  # half as much again finds under 2% of what is missed, on four corpora
_LEAST_DEVIATIONS = 0.25
# The least effort of a walk, at three recalls. Queries unlike the data, such as foreign words, need
# about 0.7 less. A walk's last misses come harder than a scan's, and its first hits more easily.
_WALK_FLOORS = {0.63: -2.0, 0.9: 2.0, 1 - LEAST_MISS: 8.5}
_WALK_IP_EFFORT = 0.8  # more, since links join rows that are near, whatever their products
_PAST_THE_LAST = 1.25  # the effort that is taken to divide the misses by e, where none was measured


def _needed_at(misses: np.ndarray, k: int, miss: float) -> float:
    needs = [needed_effort(row, miss) for row in misses]
    return float(np.interp(math.log(k), np.log(DEPTHS), needs))


def effort_for(calibration: Calibration, k: int, miss: float) -> float:
    needed = _needed_at(calibration.misses, k, miss)
    if calibration.is_of_queries and k <= DEPTHS[-1]:
        return needed
    return max(-math.log(miss), needed)


def walk_effort_for(
    calibration: Calibration, walks: Walks, k: int, miss: float, is_ip: bool
) -> float:
    needed = _needed_at(walks.misses, k, miss)
    if calibration.is_of_queries:
        return needed
    gains = -np.log1p(-np.array(list(_WALK_FLOORS)))
    floor = float(np.interp(-math.log(miss), gains, list(_WALK_FLOORS.values())))
    return max(needed, floor) + _WALK_IP_EFFORT * is_ip


def needed_effort(misses: np.ndarray, miss: float) -> float:
    """The least effort at which one row of `Calibration.misses` comes to `miss`."""
    if not (misses > 0).any():
        return float(EFFORTS[0])
    efforts, gains = EFFORTS[misses > 0], -np.log(misses[misses > 0])
    gains = np.minimum.accumulate(gains[::-1])[::-1] + 1e-9 * efforts
    beyond = max(-math.log(miss) - gains[-1], 0)
    return float(np.interp(-math.log(miss), gains, efforts) + _PAST_THE_LAST * beyond)


def work_at(works: np.ndarray, k: int, effort: float) -> float:
    """From a table of the work that searches did, by depth and effort."""
    logs = [np.interp(effort, EFFORTS, np.log1p(row)) for row in works]
    return math.expm1(np.interp(math.log(k), np.log(DEPTHS), logs))


def reach(effort: float, k: int) -> float:
    """See kernels/search/stopping.py."""
    depth = math.log(min(k, DEPTHS[-1]) / 10) * (_SHALLOW_SLOPE if k < 10 else _DEEP_SLOPE)
    return math.exp(_REACH_SLOPE * effort + _REACH_START - depth)


def least_unit(norm_spread: float) -> float:
    """Under ip a cell's keys differ as its vectors' lengths do, however near the query is to it."""
    return min(_UNIT_SPREADS * norm_spread, _HIGHEST_FLOOR)


def cosine(effort: float, k: int, count: int, dim: int) -> float:
    """The cosine with a query that so few residuals reach by chance that they may be missed.

    It is of a residual of the usual length. In few dimensions it can pass 1, since the rim of a
    cell lies well beyond that.
    """
    surprise = max(math.log(_CHANCE_SHARE * count / k) + effort, 0)
    rim = 1 + 2 / dim  # a ball's squared radius, over the mean square of its points
    return math.sqrt(-math.expm1(-2 * surprise / dim) * rim)


def deviations(effort: float) -> float:
    """Standard deviations by which estimates are lowered.

    The line follows the normal law's tail, so that a neighbour which only just belongs is lost
    with a chance of about 0.4 × exp(−effort). Near-copies all only just belong.
    """
    return max(0.85 + 0.4 * effort, _LEAST_DEVIATIONS)


def routing_deviations(effort: float) -> float:
    """Standard deviations by which the estimates of the cells' scores are lowered."""
    return max(_ROUTING_SLOPE * (1 + effort), _LEAST_DEVIATIONS)
