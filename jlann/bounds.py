"""How many dimensions the Johnson-Lindenstrauss lemma asks for, by each well-known bound."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

BOUNDS = ("exact", "dasgupta-gupta", "blum", "chernoff", "subgaussian", "norm")
SMALLEST_EPS = 1e-12
# Under these bounds one distance fails with probability at most 2 exp(−rate × m × ε²).
_RATES = {"chernoff": 1 / 8, "subgaussian": 1 / 50, "norm": 3 / 4}
# Past this many degrees of freedom SciPy's series for the lower χ² tail stops too early.
_LARGEST_SERIES_DIM = 100_000


def min_dim(
    n: int,
    eps: float,
    *,
    delta: float = 0.01,
    bound: str = "exact",
    pairs: str = "all",
    squared: bool = True,
) -> int:
    """Return the dimension that keeps the distances among `n` points within a factor of 1 ± eps.

    The chance that any of them falls outside is at most `delta`. `pairs="all"` covers all
    n(n−1)/2 distances, and `"query"` the n from one query. `squared=False` is about plain
    distances. `bound` is "exact" (the χ² law itself), "dasgupta-gupta", "blum", "chernoff",
    "subgaussian" or "norm". The answer does not depend on the input's dimension, and may exceed it.
    """
    claim = _claim(n, delta, bound, pairs, squared)
    eps = _fraction("eps", eps)
    if eps < SMALLEST_EPS:
        raise ValueError(f"eps must be at least {SMALLEST_EPS}; got {eps}")
    too_few, enough = 0, 1
    while not claim.holds(enough, eps):
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if claim.holds(middle, eps) else (middle, enough)
    return enough


def max_eps(
    n: int,
    n_components: int,
    *,
    delta: float = 0.01,
    bound: str = "exact",
    pairs: str = "all",
    squared: bool = True,
) -> float:
    """Return the most that `n_components` dimensions distort a distance: the inverse of `min_dim`.

    Raises `ValueError` where the dimensions are too few for any eps below 1.
    """
    claim = _claim(n, delta, bound, pairs, squared)
    dim = _count("n_components", n_components, least=1)
    too_tight, loose = SMALLEST_EPS, 1 - 1e-12
    if bound == "blum":  # its formula turns upward again past a squared error of 2/3
        loose = 2 / 3 if squared else 1 - math.sqrt(1 / 3)
    if not claim.holds(dim, loose):
        least = min_dim(n, loose, delta=delta, bound=bound, pairs=pairs, squared=squared)
        raise ValueError(
            f"with n_components={dim} the {bound!r} bound promises no eps below 1 for n={n}; "
            f"that takes at least {least} dimensions"
        )
    while too_tight < (middle := (too_tight + loose) / 2) < loose:
        too_tight, loose = (too_tight, middle) if claim.holds(dim, middle) else (middle, loose)
    return loose


def not_covered(bound: str, pairs: str, squared: bool) -> str | None:
    """Say why a bound does not cover this question, or return None if it does."""
    if bound in ("dasgupta-gupta", "blum") and pairs != "all":
        return "covers only pairs='all'"
    if bound == "norm" and squared:
        return "is about plain distances, so it needs squared=False"
    return None


def log_pair_failure(dim: int, eps: float, bound: str = "exact", squared: bool = True) -> float:
    """The log of a tail bound on the chance that one distance leaves 1 ± eps."""
    # The band of squared ratios; a plain band is narrower below 1 than above it.
    below, above = (eps, eps) if squared else (eps * (2 - eps), eps * (2 + eps))
    if bound != "exact":
        return math.log(2) - _RATES[bound] * dim * (eps if bound == "norm" else below) ** 2
    smaller, larger = sorted([_log_chi2_tail(dim, -below), _log_chi2_tail(dim, above)])
    return larger + math.log1p(math.exp(smaller - larger))


def _log_chi2_tail(dim: int, shift: float) -> float:
    """The log of the chance that χ²(dim)/dim lies beyond 1 + shift, on the side away from 1."""
    from scipy import special

    if shift <= -1:
        return -math.inf
    if dim <= _LARGEST_SERIES_DIM:
        tail = (special.chdtrc if shift > 0 else special.chdtr)(dim, dim * (1 + shift))
        if tail > 1e-300:
            return math.log(tail)
    # Barndorff-Nielsen's saddle-point formula, whose relative error falls as dim^(−3/2).
    if abs(shift) < 1e-4:  # the direct form would cancel
        log_stretch = math.log1p(-2 * shift / 3 + shift**2 / 2 - 2 * shift**3 / 5) / 2
    else:
        log_stretch = math.log(2 * (shift - math.log1p(shift)) / shift**2) / 2
    deviate = abs(shift) * math.sqrt(dim / 2) * math.exp(log_stretch)
    return float(special.log_ndtr(log_stretch / deviate - deviate))


@dataclass(frozen=True)
class _Claim:
    """What is asked of a projection, short of its dimension and its error."""

    n: int
    delta: float
    bound: str
    pairs: str
    squared: bool

    def holds(self, dim: int, eps: float) -> bool:
        n = self.n
        squared_eps = eps if self.squared else eps * (2 - eps)
        if self.bound == "dasgupta-gupta":
            return dim >= 4 * math.log(n) / (squared_eps**2 / 2 - squared_eps**3 / 3)
        if self.bound == "blum":
            rest = 1 - eps if self.squared else (1 - eps) ** 2  # 1 − squared_eps, never 0
            return dim >= 8 * math.log(n) / (squared_eps**2 * rest / 2)
        if self.pairs == "query":
            log_distances = math.log(n)
        else:  # the sub-Gaussian rule is stated for n²/2 pairs
            log_distances = math.log(n * (n if self.bound == "subgaussian" else n - 1))
            log_distances -= math.log(2)
        log_failure = log_distances + log_pair_failure(dim, eps, self.bound, self.squared)
        return log_failure <= math.log(self.delta)


def _claim(n: int, delta: float, bound: str, pairs: str, squared: bool) -> _Claim:
    if bound not in BOUNDS:
        raise ValueError(f"unknown bound {bound!r}; choose from {', '.join(BOUNDS)}")
    if pairs not in ("all", "query"):
        raise ValueError(f"pairs must be 'all' or 'query'; got {pairs!r}")
    if squared not in (True, False):
        raise TypeError(f"squared must be True or False; got {squared!r}")
    if reason := not_covered(bound, pairs, squared):
        raise ValueError(f"the {bound!r} bound {reason}")
    points = max(2, _count("n", n, least=0))
    return _Claim(points, _fraction("delta", delta), bound, pairs, bool(squared))


def _count(name: str, value: object, least: int) -> int:
    """Accept a whole number, also one written as 1e6."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    whole = isinstance(value, Integral) or float(value).is_integer()
    if not whole or value < least or not value <= 1e100:
        raise ValueError(f"{name} must be a whole number from {least} to 1e100; got {value}")
    return int(value) if isinstance(value, Integral) else int(float(value))


def _fraction(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if value <= 0 or not value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value}")
    return float(value)
