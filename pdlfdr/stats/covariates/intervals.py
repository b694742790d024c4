"""Intervals given covariates: the Bayesian intervals of a penalised fit, by the delta method.

References
----------
Wahba (1983), J. R. Stat. Soc. B 45, 133-150.
Nychka (1988), J. Am. Stat. Assoc. 83, 1134-1143.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdlfdr.stats.arrays.segments import SMALL_CHUNK, Floats
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression
from pdlfdr.stats.covariates.terms import Lookup

# This is the step of a numerical derivative, which has about that relative error.
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Posterior:
    """Laplace's approximation to the posterior of one family's coefficients.

    The covariance is computed under the widest candidate priors. Under the fitted priors, the
    intervals would ignore the bias of a curve that was smoothed too much.
    """

    regression: Regression  # This is the point estimate.
    bases: tuple[Lookup, ...]  # These are the basis functions of each term.
    # Its rows are the three intercepts, and then the coefficients of each basis.
    covariance: Floats
    # These are the mean squared errors of the terms that have no coefficients here: the terms that
    # were not selected, and the random effects.
    errors: tuple[Lookup, ...]

    def _slopes(self, statistic: Callable[[Regression], Floats]) -> tuple[Floats, Floats]:
        """A probability (n,), and the derivatives of its log by the three functions (3, n)."""
        value = statistic(self.regression)
        shifted = [
            statistic(replace(self.regression, intercepts=intercepts))
            for intercepts in self.regression.intercepts + _DIFFERENCE * np.eye(N_FUNCTIONS)
        ]
        return value, np.log(np.maximum(shifted, 1e-300) / np.maximum(value, 1e-300)) / _DIFFERENCE

    def _gradients(self, slopes: Floats, x: Floats) -> Iterator[Floats]:
        """The derivatives by the coefficients, coefficient x row, for a block of rows at a time."""
        for first in range(0, len(x), SMALL_CHUNK):
            rows = slice(first, first + SMALL_CHUNK)
            by_basis = (slopes[basis.function, rows] * basis.at(x[rows]) for basis in self.bases)
            yield np.vstack([slopes[:, rows], *by_basis])

    def bounds(
        self, statistic: Callable[[Regression], Floats], x: Floats, z: float, pooled: Floats
    ) -> Floats:
        """Return the lower and upper bounds of a probability, for each row of covariates.

        With g the gradient of its log odds and Σ the covariance, the log odds have the margin z
        √(g'Σg). That is converted to margins a on the log of the probability. With b the margins of
        the fit that ignores the covariates, the total margins are √(a² + b²).

        Parameters
        ----------
        statistic : callable
            It returns the (n,) probabilities under a regression.
        x : (n, n_covariates) array
            The covariates.
        z : float
            The normal quantile of the interval.
        pooled : (2, n) array
            The margins b, downward and upward.

        Returns
        -------
        (2, n) array
        """
        value, slopes = self._slopes(statistic)
        variance = np.concatenate(
            [(g * (self.covariance @ g)).sum(axis=0) for g in self._gradients(slopes, x)]
        )
        for error in self.errors:
            variance += slopes[error.function] ** 2 * error.at(x)[0]
        sides = np.array([[-1], [1]])
        shift = z * np.sqrt(variance.clip(0)) / np.maximum(1 - value, 1e-9)
        margins = np.log(value + (1 - value) * np.exp((-sides * shift).clip(-700, 700)))
        log_factor = sides * np.hypot(margins, pooled)
        return np.asarray(np.minimum(value * np.exp(log_factor.clip(max=700)), 1))

    def pi0_error(self, x: Floats) -> float:
        """The standard error √(g'Σg) of the mean share of nulls, whose gradient is g."""
        share, slopes = self._slopes(lambda model: model.prior_null(x))
        slopes *= share / len(x)
        gradient = np.sum([g.sum(axis=1) for g in self._gradients(slopes, x)], axis=0)
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))
