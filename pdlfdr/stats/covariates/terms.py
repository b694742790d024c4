"""How one covariate is cut into levels, and how its effect is estimated from sums by level.

An effect has a Gaussian process prior on the covariate's ranks, or for categories an independent
normal one. Priors of several shapes and sizes are averaged by their marginal likelihood, and the
effect is 0 unless that average is clearly better than none.

References
----------
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 3 and 5.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.covariates.model import N_FUNCTIONS, Term

# A number is fitted in so many bins of rank, and each bin has so many steps in the result. They are
# finest at the ends, where a ranking holds its best candidates. More change little.
_BINS, _STEPS_PER_BIN = 32, 5
# The rest were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in
# view.
# The prior's standard deviations, on the log odds scale; and the lengths of its smooth shapes.
_SIZES, _LENGTHS = np.array([0.2, 0.5, 1.2, 2.5, 5]), (0.5, 0.2, 0.1)


class Levels:
    """One covariate in one family. ``level`` is that of each test, and the last is for missing."""

    def __init__(self, x: Floats, is_category: bool) -> None:
        known, self.is_category = np.sort(x[~np.isnan(x)]), is_category
        self.has_missing, steps = len(known) < len(x), _BINS * _STEPS_PER_BIN
        shares = np.sin(np.linspace(0, np.pi / 2, steps + 1)[1:]) ** 2
        quantiles = (
            known[np.ceil(shares * len(known) - 1e-6).astype(np.intp) - 1] if len(known) else known
        )
        few = is_category or np.count_nonzero(np.diff(known)) < _BINS
        self._steps = np.unique(known if few else quantiles)
        ends = self._steps if few else np.unique(quantiles[_STEPS_PER_BIN - 1 :: _STEPS_PER_BIN])
        self.level: Ints = ends.searchsorted(x)  # which puts NaN last
        self.n = len(ends) + 1
        self._ranks, self._step_ranks = (_middle_ranks(known, own) for own in (ends, self._steps))
        self._priors = None if is_category else _priors(self._ranks)

    def estimate(self, score: Floats, information: Floats, odds_against: float) -> Floats:
        """The posterior mean, from a log likelihood of ``score θ - information θ² / 2``."""
        if self._priors is None:
            variance = _SIZES[:, None] ** 2 / (1 + _SIZES[:, None] ** 2 * information)
            means, log_det = (
                variance * score,
                np.log1p(_SIZES[:, None] ** 2 * information).sum(axis=1),
            )
        else:
            system = np.eye(self.n) + self._priors * information
            means = np.linalg.solve(system, (self._priors @ score)[..., None])[..., 0]
            log_det = np.linalg.slogdet(system)[1]
        log_factor = (means @ score - log_det) / 2
        weight = np.exp(log_factor - log_factor.max())
        if log_factor.max() + np.log(weight.mean()) < np.log(odds_against):
            return np.zeros(self.n)
        return np.asarray(weight @ means / weight.sum())

    def term(self, effects: Floats) -> Term:
        """The effects by level as a function of the covariate, drawn linearly between the bins."""
        steps = np.zeros((N_FUNCTIONS, len(self._steps) + 1))
        steps[:, -1] = effects[:, -1]
        if len(self._steps):
            steps[:, :-1] = [np.interp(self._step_ranks, self._ranks, one[:-1]) for one in effects]
        return Term(self.is_category, self._steps, self.has_missing, steps)


def _middle_ranks(ordered: Floats, ends: Floats) -> Floats:
    """The mean rank, from 0 to 1, of the values in each bin."""
    upper = ordered.searchsorted(ends, "right")
    return (upper - np.diff(upper, prepend=0) / 2) / max(len(ordered), 1)


def _priors(rank: Floats) -> Floats:
    """Covariance matrices: a trend, smooth curves, and a rough one that can follow a jump."""
    from scipy.special import ndtri

    apart, line, normal = np.abs(rank[:, None] - rank), (rank - 0.5) * 12**0.5, ndtri(rank)
    trend = (np.outer(line, line) + np.outer(normal, normal)) / 2
    shapes = [trend, *(np.exp(-0.5 * (apart / length) ** 2) for length in _LENGTHS), np.exp(-apart)]
    padded = np.zeros((len(shapes), len(rank) + 1, len(rank) + 1))
    padded[:, :-1, :-1], padded[:, -1, -1] = shapes, 1
    return np.asarray(_SIZES[:, None, None, None] ** 2 * padded).reshape(-1, *padded.shape[1:])
